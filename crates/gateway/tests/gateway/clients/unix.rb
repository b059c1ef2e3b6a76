require "dalli"

cache = Dalli::Client.new(ARGV[0], socket_timeout: 60)
cache.set("ruby", "1", 0, raw: true)
puts "#{cache.get("k")} #{cache.incr("ruby")}"
