import java.util.ArrayList;
import java.util.Arrays;

/** Keeps about as many MiB of small objects as its argument says, and reads them all back. */
public class Hoard {
    record Order(int id, long customer, long[] cents) {}

    public static void main(String[] arguments) {
        int count = Integer.parseInt(arguments[0]) * 4096;
        var orders = new ArrayList<Order>();
        for (int id = 0; id < count; id++) {
            long[] cents = new long[26];
            Arrays.fill(cents, id % 9973);
            orders.add(new Order(id, id * 7919L % 100003, cents));
        }
        long sum = 0;
        for (Order order : orders) {
            sum = (sum * 31 + order.customer() + order.cents()[order.id() % 26]) % 1000000007;
        }
        System.out.println(orders.size() + " " + sum);
    }
}
