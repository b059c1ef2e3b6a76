<?php
$cache = new Memcached();
$cache->setOptions([
    Memcached::OPT_BINARY_PROTOCOL => $argv[2] === 'binary',
    Memcached::OPT_TCP_NODELAY => true,
    Memcached::OPT_COMPRESSION => false,
    Memcached::OPT_POLL_TIMEOUT => 60000,
]);
if ($argc > 3) {
    $cache->setSaslAuthData($argv[3], $argv[4]);
}
$cache->addServer('127.0.0.1', (int) $argv[1]);
$show = fn ($result) => print(json_encode($result) . ' ' . $cache->getResultMessage() . "\n");

$keys = array_map(fn ($number) => "key$number", range(0, 99));
$show($cache->setMulti(array_combine($keys, array_map(fn ($key) => ['of' => $key], $keys))));
$show($cache->deleteMulti(['key3', 'none']));
$show($cache->getMulti($keys, Memcached::GET_PRESERVE_ORDER));
$show($cache->add('k', '1'));
$show($cache->add('k', '2'));
$show($cache->replace('none', 'x'));
$show($cache->append('k', '0'));
$show($cache->prepend('k', '2'));
$show($cache->increment('k', 5));
$show($cache->decrement('none'));
$cas = $cache->get('k', null, Memcached::GET_EXTENDED)['cas'];
$show($cache->cas($cas, 'k', 1.5));
$show($cache->cas($cas, 'k', 2.5));
$show($cache->touch('k', 100));
$show($cache->touch('none', 100));
$show($cache->get('k'));
$show(array_map(fn ($version) => $version[0], array_values($cache->getVersion())));
$show(array_values($cache->getStats())[0]['get_hits'] > 0);
$show($cache->flush());
$show($cache->get('k'));
$show($cache->set('big', str_repeat('x', 2000000)));
echo "done\n";
