import sys

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheError

cache = Client(("127.0.0.1", int(sys.argv[1])), default_noreply=False, no_delay=True, timeout=60)
keys = [f"key{number}" for number in range(200)]
print(cache.set_many({key: key * 50 for key in keys}, noreply=True))
print(cache.delete_many(keys[::3], noreply=True))
print(sorted((key, len(value)) for key, value in cache.get_many(keys).items()))
print(cache.add("k", "1"), cache.add("k", "2"), cache.replace("none", "x"))
print(cache.append("k", "0"), cache.prepend("k", "2"), cache.incr("k", 5), cache.decr("k", 1))
value, cas = cache.gets("k")
print(value, cache.cas("k", "a", cas), cache.cas("k", "b", cas), cache.cas("none", "c", cas))
print(cache.touch("k", 100), cache.touch("k", -1), cache.get("k"), cache.incr("none", 1))
print(cache.set("k" * 250, "x" * 500_000), len(cache.get("k" * 250)))
for fails in (lambda: cache.set("big", "x" * 2_000_000), lambda: cache.incr("key1", 1)):
    try:
        print(fails())
    except MemcacheError as error:
        print(repr(error))
print(cache.version().startswith(b"1."), cache.stats()[b"get_hits"] > 0)
print(cache.flush_all(), cache.get("key1"))
print("done")
