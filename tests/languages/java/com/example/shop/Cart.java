package com.example.shop;

import java.util.List;

class Cart {
    private final List<Catalog.Item> items;

    Cart(List<Catalog.Item> items) {
        this.items = items;
    }

    int total() {
        return items.stream().mapToInt(item -> item.cents() * (100 - discount(item.code())) / 100).sum();
    }

    int discount(String code) {
        return Integer.parseInt(code.substring(5));
    }

    String receipt() {
        StringBuilder lines = new StringBuilder();
        for (Catalog.Item item : items) {
            lines.append(String.format("%-20s %8.2f%n", item.name(), item.cents() / 100.0));
        }
        return lines.toString();
    }
}
