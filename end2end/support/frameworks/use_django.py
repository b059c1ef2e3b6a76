"""Uses Django's cache, with the settings in the file that is named."""

import os
import sys
from pathlib import Path

import django
from django.core.cache import cache

settings = Path(sys.argv[1]).resolve()
sys.path.insert(0, str(settings.parent))
os.environ["DJANGO_SETTINGS_MODULE"] = settings.stem
django.setup()

cache.set("greeting", "hello", 60)
# As at the end of each request, so that the next connection has to log in too.
cache.close()
print(cache.get("greeting"))
