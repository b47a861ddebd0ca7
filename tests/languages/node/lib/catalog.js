class Catalog {
  constructor(size) {
    this.items = Array.from({ length: size }, (_, n) => ({
      name: `${["Lamp", "Desk", "Chair", "Shelf"][n % 4]} No. ${n}`,
      code: `SALE-${n % 30}`,
      cents: 100 + ((n * 7919) % 5000),
    }));
  }

  search(word) {
    return this.matching(word).sort((a, b) => a.cents - b.cents).slice(0, 20);
  }

  matching(word) {
    return this.items.filter((item) => item.name.toLowerCase().includes(word));
  }
}

module.exports = { Catalog };
