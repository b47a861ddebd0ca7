// Starts the drawings, and adds what makes the pages quicker to use. Forms and links work without it.
"use strict";

(() => {
  const all = (selector, within = document) => [...within.querySelectorAll(selector)];
  const WATCH_EVERY = 2000;
  const AT_ONCE = 6; // a long report draws the rest as they come into view

  function draw(figure) {
    if ("drawn" in figure.dataset || !figure.clientWidth) return;
    perfsift.drawers[figure.dataset.draw](figure, JSON.parse(figure.querySelector("script").textContent));
    figure.dataset.drawn = "";
  }
  const watcher = new IntersectionObserver(
    (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
    { rootMargin: "600px" },
  );

  for (const section of all("[data-spans]")) {
    section.addEventListener("zoom", ({ detail }) => {
      const [start, end] = [Math.round(detail.min), Math.round(detail.max)];
      const span = (...times) => times.map(perfsift.iso).join("..");
      const values = {
        show: { from: perfsift.iso(start), to: perfsift.iso(end) },
        compare: { before: span(2 * start - end, start), after: span(start, end) },
      };
      section.querySelector(".zoomed").hidden = !detail.isZoomed;
      for (const link of all("[data-span]", section)) {
        const url = new URL(link.href);
        Object.entries(values[link.dataset.span]).forEach((pair) => url.searchParams.set(...pair));
        link.href = url;
      }
    });
  }

  for (const section of all("[data-switch]")) {
    const buttons = all(".segments button", section);
    for (const button of buttons) {
      button.addEventListener("click", () => {
        all("[data-panel]", section).forEach((panel, at) => {
          panel.hidden = buttons[at] !== button;
          buttons[at].ariaPressed = !panel.hidden;
        });
        all("[data-draw]", section).forEach(draw);
      });
    }
  }

  // What takes seconds to work out is a page of its own, whose middle is put in here.
  async function fill(place) {
    const note = perfsift.element("p", "Reading the samples\u2026", "faint");
    const query = new URL(place.dataset.fragment, location.href);
    const showProgress = async () => {
      const reply = await fetch(new URL(`progress${query.search}`, query)).catch(() => null);
      if (reply?.ok) note.textContent = (await reply.text()) || note.textContent;
    };
    const timer = setInterval(showProgress, WATCH_EVERY / 2);
    place.replaceChildren(note);
    place.ariaBusy = true;
    try {
      const reply = await fetch(place.dataset.fragment);
      const page = new DOMParser().parseFromString(await reply.text(), "text/html");
      const part = page.querySelector("#fragment, [role=alert]");
      all("a", part).forEach((link) => (link.href = new URL(link.getAttribute("href"), reply.url)));
      place.replaceChildren(part);
    } catch {
      place.textContent = "The server gave no answer. Reload the page to try again.";
    }
    clearInterval(timer);
    place.ariaBusy = false;
  }
  for (const place of all("[data-fragment]")) {
    place.querySelector("a").addEventListener("click", (event) => {
      event.preventDefault();
      fill(place);
    });
    if ("atOnce" in place.dataset) fill(place);
  }

  document.addEventListener("click", ({ target }) => {
    if (!target.dataset.find) return;
    const figure = document.querySelector(".flame");
    figure.dispatchEvent(new CustomEvent("find", { detail: target.dataset.find }));
    figure.scrollIntoView({ block: "center" });
  });

  // Keys that step through a closed list change it at each step, so they leave the choice to the form's button.
  function onChoice(select, act) {
    let isStepping = false;
    select.addEventListener("keydown", ({ key }) => (isStepping = !["Enter", " "].includes(key)));
    select.addEventListener("pointerdown", () => (isStepping = false));
    select.addEventListener("change", () => isStepping || act());
  }
  for (const form of all("[data-filters]")) {
    all("select", form).forEach((select) => onChoice(select, () => form.requestSubmit()));
    form.addEventListener("formdata", ({ formData }) => {
      for (const [name, value] of [...formData]) if (!value || `${name}=${value}` === "sort=cost") formData.delete(name);
    });
  }
  for (const select of all("[data-switches-service]")) {
    onChoice(select, () => (location.search = new URLSearchParams({ service: select.value })));
  }

  for (const input of all("[data-remember]")) {
    try {
      input.value ||= localStorage.getItem("perfsift.name") ?? "";
      input.form.addEventListener("submit", () => localStorage.setItem("perfsift.name", input.value));
    } catch {
      // The browser keeps nothing for this site.
    }
  }

  // The welcome page watches for the first profile, and the pages of releases for verdicts.
  async function watch(place) {
    try {
      const page = new DOMParser().parseFromString(await (await fetch(location.href)).text(), "text/html");
      const now = page.getElementById(place.id);
      if (!now) return location.reload();
      if (now.textContent !== place.textContent) place.replaceChildren(...now.childNodes);
      document.title = page.title;
    } catch {
      // The server is being restarted.
    }
    setTimeout(watch, 1000 * place.dataset.watch, place);
  }
  for (const place of all("[data-watch]")) setTimeout(watch, 1000 * place.dataset.watch, place);

  // A reload has saved nothing.
  if (document.getElementById("saved")) history.replaceState(null, "", location.pathname + location.hash);

  document.addEventListener("keydown", (event) => {
    if (event.target.closest("input, textarea, select") || event.ctrlKey || event.metaKey || event.altKey) return;
    const rows = all(".whole-row");
    const step = { j: 1, k: -1 }[event.key];
    const target = event.key === "/" ? document.querySelector("[type=search]") : step && rows[rows.indexOf(event.target) + step];
    if (!target) return;
    event.preventDefault();
    target.focus();
  });

  all("[data-draw]").forEach((figure, at) => (at < AT_ONCE ? draw(figure) : watcher.observe(figure)));
  addEventListener("beforeprint", () => all("[data-draw]").forEach(draw));
  document.documentElement.dataset.ready = "";
})();
