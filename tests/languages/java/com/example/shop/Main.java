package com.example.shop;

import java.nio.file.Path;
import java.time.Duration;
import jdk.jfr.Recording;

/** Usage: Main FOLDER PROFILES. It serves requests, and writes that many recordings. */
public class Main {
    static final Catalog products = new Catalog(300);
    static long sent;

    static String search(String word) {
        return products.search(word).toString();
    }

    static String checkout() {
        Cart cart = new Cart(products.items.subList(0, 40));
        return "total: " + cart.total() + "\n" + cart.receipt();
    }

    static void serve(int requests) {
        for (int n = 0; n < requests; n++) {
            sent += search("lamp").length() + checkout().length();
        }
    }

    public static void main(String[] arguments) throws Exception {
        serve(10000);
        for (int n = 0; n < Integer.parseInt(arguments[1]); n++) {
            try (Recording recording = new Recording()) {
                recording.enable("jdk.ExecutionSample").withPeriod(Duration.ofMillis(3));
                recording.enable("jdk.ActiveSetting");
                recording.start();
                serve(5000);
                recording.stop();
                recording.dump(Path.of(arguments[0], String.format("%02d", n)));
            }
        }
    }
}
