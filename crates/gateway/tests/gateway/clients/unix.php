<?php
$cache = new Memcached();
$cache->setOptions([Memcached::OPT_BINARY_PROTOCOL => true, Memcached::OPT_POLL_TIMEOUT => 60000]);
$cache->addServer($argv[1], 0);
$cache->set('php', '1');
echo $cache->get('k'), ' ', $cache->increment('php'), "\n";
