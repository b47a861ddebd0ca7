// What the other scripts share. They set others' text only with textContent.
"use strict";

const perfsift = {
  drawers: {},

  element(tag, text = "", className = "") {
    return Object.assign(document.createElement(tag), { textContent: text, className });
  },

  style(name) {
    return getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
  },

  figure(value, digits = 4) {
    const size = Math.abs(value);
    if (value && (size < 1e-6 || size >= 1e15)) return Number(value.toPrecision(digits)).toExponential();
    return value.toLocaleString("en", { maximumSignificantDigits: digits });
  },

  share(fraction, digits = 3) {
    return `${perfsift.figure(100 * fraction, digits)}%`;
  },

  iso(seconds) {
    return new Date(1000 * seconds).toISOString().slice(0, 19);
  },

  onButtons(figure, actions) {
    for (const button of figure.querySelectorAll("[data-zoom]")) {
      button.addEventListener("click", actions[button.dataset.zoom]);
    }
  },

  onKeys(element, actions) {
    element.addEventListener("keydown", (event) => {
      if (!actions[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      actions[event.key]();
    });
  },

  // Calls `redraw` when the element's width or the colour scheme changes.
  onNewLook(element, redraw) {
    let width = element.clientWidth;
    new ResizeObserver(() => {
      if (element.clientWidth && element.clientWidth !== width) requestAnimationFrame(redraw);
      width = element.clientWidth || width;
    }).observe(element);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  },
};
