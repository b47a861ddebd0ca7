package com.example.shop;

import java.util.ArrayList;
import java.util.Comparator;
import java.util.List;
import java.util.stream.Collectors;

class Catalog {
    record Item(String name, String code, int cents) {}

    final List<Item> items = new ArrayList<>();

    Catalog(int size) {
        for (int n = 0; n < size; n++) {
            String name = List.of("Lamp", "Desk", "Chair", "Shelf").get(n % 4) + " No. " + n;
            items.add(new Item(name, "SALE-" + n % 30, 100 + n * 7919 % 5000));
        }
    }

    List<Item> search(String word) {
        List<Item> found = matching(word);
        found.sort(Comparator.comparingInt(item -> item.cents()));
        return found.subList(0, 20);
    }

    List<Item> matching(String word) {
        return items.stream().filter(item -> item.name().toLowerCase().contains(word)).collect(Collectors.toList());
    }
}
