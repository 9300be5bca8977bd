// Fetches the view that the address names, again and again, and changes only what differs on the page.

const PERIOD = 1000; // milliseconds between one answer and the next request
const REQUEST_TIMEOUT = 60_000;
const KEY = "dashboard-key";

const main = document.querySelector("main");
const pulse = document.querySelector("#pulse");
let shownPlace = null;
let shownHtml = null;
let request = null;
let timer = null;

function element(tag, text) {
  return Object.assign(document.createElement(tag), { textContent: text });
}

// Nodes that stay are left alone, and so keep their focus, selection, tooltip and scroll position.
function patch(old, wanted) {
  const children = [...wanted.childNodes];
  while (old.childNodes.length > children.length) old.lastChild.remove();
  children.forEach((child, index) => {
    const present = old.childNodes[index];
    if (!present) old.append(child);
    else if (present.nodeName !== child.nodeName) present.replaceWith(child);
    else if (child.nodeType === Node.TEXT_NODE) {
      if (present.data !== child.data) present.data = child.data;
    } else if (!present.isEqualNode(child)) {
      for (const name of present.getAttributeNames()) {
        if (!child.hasAttribute(name)) present.removeAttribute(name);
      }
      for (const { name, value } of child.attributes) present.setAttribute(name, value);
      patch(present, child);
    }
  });
}

function show(view, place) {
  document.title = `${view.title} · fog-broker`;
  document.querySelector("#caller").textContent = view.about;
  if (place !== shownPlace) {
    main.replaceChildren();
    scrollTo(0, 0);
  }
  if (place !== shownPlace || view.html !== shownHtml) {
    const template = document.createElement("template");
    template.innerHTML = view.html; // escaped by the broker; the page's policy runs no inline script besides
    patch(main, template.content);
  }
  [shownPlace, shownHtml] = [place, view.html];
}

function showProblem(title, why, command) {
  if (shownPlace === null && shownHtml === why) return;
  const box = element("section", "");
  box.className = "card how";
  box.append(element("h1", title), element("p", why));
  if (command) box.append(element("pre", command));
  main.replaceChildren(box);
  document.title = `${title} · fog-broker`;
  [shownPlace, shownHtml] = [null, why];
}

function setPulse(word, tone) {
  if (pulse.textContent !== word) pulse.textContent = word;
  pulse.className = `badge ${tone}`;
  document.body.dataset.state = tone;
}

function sentence(text) {
  return `${text[0].toUpperCase()}${text.slice(1)}.`;
}

async function refresh() {
  clearTimeout(timer);
  request?.abort();
  if (document.hidden && shownHtml !== null) return;
  const own = (request = new AbortController());
  const route = /^#(\/[a-z]+(\/b[\d.]+)?(\?[\w=&]*)?)$/.exec(location.hash)?.[1] ?? "/";
  const place = route.split("?")[0];
  for (const link of document.querySelectorAll(".top nav a")) {
    const section = place.replace("/tasks", "/batches").split("/")[1];
    link.ariaCurrent = link.hash === `#/${section}` ? "page" : null;
  }
  try {
    const response = await fetch(`/dashboard/views${route}`, {
      headers: { "X-Dashboard-Key": localStorage.getItem(KEY) ?? "" },
      signal: AbortSignal.any([own.signal, AbortSignal.timeout(REQUEST_TIMEOUT)]),
    });
    const answer = await response.json();
    if (response.status === 401) {
      setPulse("Signed out", "stopped");
      const why = `${sentence(answer.detail)} Run this, and open the link that it prints:`;
      return showProblem("Sign in with a new link", why, "broker dashboard");
    }
    if (response.ok) show(answer, place);
    else showProblem("Nothing to show", sentence(answer.detail));
    setPulse("Live", "good");
  } catch {
    if (own.signal.aborted) return;
    setPulse("Reconnecting", "warning");
  }
  timer = setTimeout(refresh, PERIOD);
}

if (main.dataset.key) {
  localStorage.setItem(KEY, main.dataset.key);
  delete main.dataset.key;
  history.replaceState(null, "", `/${location.hash}`);
}
document.querySelector("#sign-out").addEventListener("click", () => {
  localStorage.removeItem(KEY);
  refresh();
});
addEventListener("hashchange", refresh);
document.addEventListener("visibilitychange", refresh);
refresh();
