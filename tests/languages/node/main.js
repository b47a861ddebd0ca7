// Usage: main.js FOLDER PROFILES, which serves requests and writes that many profiles; or main.js, which only serves.
const fs = require("node:fs");
const { Session } = require("node:inspector/promises");
const { Cart } = require("./lib/cart");
const { Catalog } = require("./lib/catalog");

const products = new Catalog(300);
let sent = 0;

const routes = {
  search: (word) => JSON.stringify(products.search(word)),
  checkout() {
    const cart = new Cart(products.items.slice(0, 40));
    return `total: ${cart.total()}\n${cart.receipt()}`;
  },
};

function serve(requests) {
  for (let n = 0; n < requests; n++) {
    sent += Buffer.from(routes.search("lamp")).length + Buffer.from(routes.checkout()).length;
  }
}

async function main(folder, profiles) {
  const session = new Session();
  session.connect();
  await session.post("Profiler.enable");
  await session.post("Profiler.setSamplingInterval", { interval: 2500 });
  for (let n = 0; n < profiles; n++) {
    await session.post("Profiler.start");
    serve(5000);
    const { profile } = await session.post("Profiler.stop");
    fs.writeFileSync(`${folder}/${String(n).padStart(2, "0")}`, JSON.stringify(profile));
  }
}

serve(5000);
if (process.argv[2]) main(process.argv[2], Number(process.argv[3]));
else setInterval(serve, 0, 500);
