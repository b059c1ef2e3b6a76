# Uses the store that Rails makes of the `config.cache_store` in the file that is named.

require "active_support"
require "active_support/cache"
require "active_support/ordered_options"

config = ActiveSupport::OrderedOptions.new
eval(File.read(ARGV.first), binding, ARGV.first)

ActiveSupport::Cache.lookup_store(config.cache_store).write("greeting", "hello", expires_in: 60)
puts ActiveSupport::Cache.lookup_store(config.cache_store).read("greeting")
