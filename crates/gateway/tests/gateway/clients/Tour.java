import java.net.InetSocketAddress;
import java.util.*;
import java.util.stream.IntStream;
import net.spy.memcached.*;
import net.spy.memcached.auth.*;

public class Tour {
    static void show(Object... results) {
        System.out.println(Arrays.toString(results));
    }

    public static void main(String[] args) throws Exception {
        var factory = new ConnectionFactoryBuilder()
            .setProtocol(ConnectionFactoryBuilder.Protocol.BINARY)
            .setDaemon(true)
            .setOpTimeout(60_000)
            .setAuthWaitTime(60_000);
        if (args.length > 2) {
            var login = new PlainCallbackHandler(args[2], args[3]);
            factory.setAuthDescriptor(new AuthDescriptor(new String[] {"PLAIN"}, login));
        }
        var address = new InetSocketAddress("127.0.0.1", Integer.parseInt(args[0]));
        var cache = new MemcachedClient(factory.build(), List.of(address));

        // Sets that are not waited for go out as one batch of quiet ones.
        var keys = IntStream.range(0, 200).mapToObj(number -> "key" + number).toList();
        keys.forEach(key -> cache.set(key, 0, key.length()));
        show(cache.delete("key3").get(), new TreeMap<>(cache.getBulk(keys)));
        show(cache.add("k", 0, "1").get(), cache.add("k", 0, "2").get());
        show(cache.append("k", "0").get(), cache.prepend("k", "2").get(), cache.incr("k", 5));
        show(cache.decr("none", 1), cache.incr("new", 1, 7), cache.replace("none", 0, "x").get());
        long cas = cache.gets("k").getCas();
        show(cache.cas("k", cas, "a"), cache.cas("k", cas, "b"), cache.cas("none", cas, "c"));
        show(cache.touch("k", 100).get(), cache.getAndTouch("k", 200).getValue());
        show(cache.getStats().get(address).containsKey("get_hits"));
        show(cache.flush().get(), cache.get("k"));
        System.out.println("done");
    }
}
