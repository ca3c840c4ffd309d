// Shows one stage of the design at a time. Names reach the page only through textContent.
const { sentences, sites, stages } = JSON.parse(document.getElementById("stages").textContent);
const slider = document.getElementById("budget");
const tip = document.getElementById("tip");
const marks = document.querySelectorAll(".site");
let current = stages.length - 1;

function show(number) {
  current = number;
  const chosen = new Set(stages[number].chosen);
  for (const part of document.querySelectorAll("[data-stage]")) {
    part.classList.toggle("off", Number(part.dataset.stage) !== number);
  }
  for (const mark of marks) {
    mark.classList.toggle("chosen", chosen.has(Number(mark.dataset.site)));
  }
  slider.setAttribute("aria-valuetext", `${stages[number].budget} sensors`);
  tip.hidden = true;
}

// Sites at one place hide each other, so the tip lists all that lie under the pointer.
function point(mark, x, y) {
  const under = document.elementsFromPoint(x, y).map((element) => element.closest(".site"));
  tip.replaceChildren();
  for (const site of [...new Set([mark, ...under])].filter(Boolean).slice(0, 6)) {
    const [key, number] = stages[current].worth[site.dataset.site];
    tip.appendChild(document.createElement("strong")).textContent = sites[site.dataset.site];
    tip.appendChild(document.createElement("div")).textContent = sentences[key].replace("{}", number);
  }
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(x + 12, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(0, Math.min(y + 12, innerHeight - tip.offsetHeight - 4))}px`;
}

for (const mark of marks) {
  mark.querySelector("title")?.remove();
  mark.removeAttribute("title");
  mark.setAttribute("aria-label", sites[mark.dataset.site]);
  for (const type of ["pointerenter", "pointermove", "click"]) {
    mark.addEventListener(type, (event) => point(mark, event.clientX, event.clientY));
  }
  mark.addEventListener("focus", () => {
    const box = (mark.querySelector("circle") ?? mark).getBoundingClientRect();
    point(mark, box.x + box.width / 2, box.y + box.height / 2);
  });
  for (const type of ["pointerleave", "blur"]) {
    mark.addEventListener(type, () => (tip.hidden = true));
  }
}

if (slider) {
  slider.parentElement.hidden = false;
  slider.addEventListener("input", () => show(Number(slider.value)));
  // On paper the map must agree with the answer above it.
  addEventListener("beforeprint", () => show(stages.length - 1));
  addEventListener("afterprint", () => show(Number(slider.value)));
}
