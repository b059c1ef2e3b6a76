<?php
// Uses Laravel's cache, with the config/cache.php that is named.

foreach (['Dotenv', 'Illuminate/Cache', 'Illuminate/Config', 'Illuminate/Container'] as $library) {
    require_once "$library/autoload.php";
}

$app = new Illuminate\Container\Container();
$app['config'] = new Illuminate\Config\Repository(['cache' => require $argv[1]]);
(new Illuminate\Cache\CacheServiceProvider($app))->register();

$app['cache']->put('greeting', 'hello', 60);
echo $app['cache']->get('greeting'), "\n";
