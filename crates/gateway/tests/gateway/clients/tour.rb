require "dalli"
require "logger"

Dalli.logger = Logger.new($stderr)
port, _protocol, username, password = ARGV
cache = Dalli::Client.new("127.0.0.1:#{port}", username:, password:, socket_timeout: 60)
keys = (0...100).map { |number| "key#{number}" }
cache.multi do
  keys.each { |key| cache.set(key, { of: key }) }
  cache.delete("key3")
end
p cache.get_multi(keys).sort
p !!cache.add("k", "1", 0, raw: true), cache.add("k", "2"), cache.replace("none", "x")
p cache.append("k", "0"), cache.prepend("k", "2"), cache.incr("k", 5), cache.decr("none", 1)
p cache.incr("new", 1, 100, 7), cache.fetch("lazy") { [1, 2] }, cache.fetch("lazy") { [3] }
_, cas = cache.get_cas("lazy")
p !!cache.set_cas("lazy", "a", cas), cache.set_cas("lazy", "b", cas), cache.delete_cas("lazy", cas)
p cache.touch("lazy", 100), cache.touch("none", 100), cache.gat("lazy", 200)
p !!cache.set("größe mit Leerzeichen", "v"), cache.get("größe mit Leerzeichen")
p cache.version.values.map { |version| version[0] }, cache.stats.values[0].key?("get_hits")
p cache.flush, cache.get("lazy")
puts "done"
