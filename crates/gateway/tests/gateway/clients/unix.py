import sys

from pymemcache.client.base import Client

cache = Client(sys.argv[1], default_noreply=False, timeout=60)
cache.set("python", "1")
print(cache.get("k").decode(), cache.incr("python", 1))
