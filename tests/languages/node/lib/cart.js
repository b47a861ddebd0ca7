class Cart {
  constructor(items) {
    this.items = items;
  }

  total() {
    return this.items.reduce((cents, item) => cents + (item.cents * (100 - this.discount(item.code))) / 100, 0);
  }

  discount(code) {
    return Number(code.slice(5));
  }

  receipt() {
    return this.items.map((item) => `${item.name.padEnd(20)} ${(item.cents / 100).toFixed(2).padStart(8)}`).join("\n");
  }
}

module.exports = { Cart };
