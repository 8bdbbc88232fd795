import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import java.util.SplittableRandom;
import java.util.TreeMap;
import java.util.stream.Stream;

/** Keeps each customer's orders on the heap, looks some up at random, and sums all up by day. */
final class Accounts {
    private record Order(String day, long cents, String state, String note) {}

    public static void main(String[] arguments) throws IOException {
        Map<Integer, List<Order>> byCustomer = new HashMap<>();
        List<Order> all = new ArrayList<>();
        try (Stream<String> lines = Files.lines(Path.of("orders.csv"))) {
            lines.map(line -> line.split(",")).forEach(fields -> {
                Order order = new Order(fields[2], Long.parseLong(fields[4]), fields[5], fields[6]);
                all.add(order);
                byCustomer.computeIfAbsent(Integer.valueOf(fields[1]), key -> new ArrayList<>()).add(order);
            });
        }
        SplittableRandom random = new SplittableRandom(1);
        long digest = 0;
        for (int request = 0; request < byCustomer.size() / 4; request++) {
            digest = digest * 31 + byCustomer.getOrDefault(random.nextInt(byCustomer.size()), List.of()).hashCode();
        }
        Map<String, Long> byDay = new TreeMap<>();
        all.forEach(order -> byDay.merge(order.day(), order.cents() + order.note().hashCode(), Long::sum));
        System.out.println(digest + " " + byDay.hashCode());
    }
}
