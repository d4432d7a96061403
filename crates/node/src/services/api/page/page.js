// The status page. Text reaches the document only as text nodes, through `make`; the
// Content-Security-Policy turns any attempt to parse markup into an error.

const POLL_MS = 1000;
const PATIENCE_MS = 10000;
const EXPIRING = {
  own_record: "Own record",
  revocation_list: "Revocation list",
  collateral: "Collateral",
  member_certificate: "Certificate",
  epoch_keys: "Signing keys",
};

const byId = (id) => document.getElementById(id);
const short = (id) => id.slice(0, 12);
const number = (count) => count.toLocaleString("en");
const plural = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const sum = (groups) => groups.reduce((total, group) => total + group.count, 0);

/** `make("p.quiet", "text", child)`. Children that are false or null are left out. */
function make(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  element.append(...children.flat(Infinity).filter((child) => child !== false && child != null));
  return element;
}

const fact = (name, value, tone = "") => [make("dt", name), make(`dd${tone}`, value)];

function span(ms) {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m`;
  if (seconds < 172800) return `${Math.floor(seconds / 3600)}h`;
  return `${Math.floor(seconds / 86400)}d`;
}

/** An element that `tick` keeps up to date, by the node's clock and not the browser's. */
function clock(kind, at) {
  const element = make("span");
  Object.assign(element.dataset, { clock: kind, at: Date.parse(at) });
  element.title = at;
  return element;
}

function tick(now) {
  for (const element of document.querySelectorAll("[data-clock]")) {
    const left = element.dataset.at - now;
    const text = {
      ago: `${span(-left)} ago`,
      absent: `absent ${span(-left)}`,
      left: span(left),
      until: left > 0 ? `expires in ${span(left)}` : "expired or missing",
    }[element.dataset.clock];
    if (element.textContent !== text) element.textContent = text;
    if (element.dataset.life) {
      const share = Math.min(1, Math.max(0, left / element.dataset.life));
      element.parentNode.style.setProperty("--left", `${Math.round(share * 100)}%`);
      // A node renews with a quarter of its time left, or sooner.
      element.parentNode.classList.toggle("warn", share < 1 / 8);
    }
  }
}

const drawn = new Map();

/** Draws a part again only if its data has changed, keeping what is open and what has focus. */
function draw(id, data, build) {
  const [part, signature] = [byId(id), JSON.stringify(data)];
  if (drawn.get(id) === signature) return;
  drawn.set(id, signature);
  const focused = part.contains(document.activeElement) && document.activeElement.id;
  const open = [...part.querySelectorAll("details[open]")].map((details) => details.id);
  part.replaceChildren(...make("div", build(data)).childNodes);
  for (const id of open) byId(id)?.setAttribute("open", "");
  if (focused) byId(focused)?.focus({ preventScroll: true });
}

function nodeButton(node) {
  const left = node.absent_since ? clock("absent", node.absent_since) : clock("left", node.expires_at);
  if (!node.absent_since) left.dataset.life = Date.parse(node.expires_at) - Date.parse(node.attested_at);
  const button = make(node.absent_since ? "button.node.absent" : "button.node", make("code", node.id.slice(0, 8)), left);
  button.id = `node-${node.id}`;
  button.addEventListener("click", () => explain(node.id));
  return button;
}

function routeBlock(route, platforms) {
  const relay = (id, index) => [index > 0 && ", ", platforms[id] && `${platforms[id]} `, make("code", short(id))];
  const rule = (name, index) => [index > 0 && ", ", "“", make("bdi", name), "”"];
  const unlisted = route.count - route.nodes.length;
  return make(
    route.direct ? "div.route.direct" : "div.route.gossip",
    make(
      "div.line",
      make("span.badge", `${number(route.count)} ${route.direct ? "direct" : "by gossip"}`),
      make(
        "span",
        route.direct ? "attested here" : ["through ", route.custody.map(relay)],
        make("span.quiet", route.rules.length === 1 ? " · rule " : " · rules "),
        route.rules.map(rule),
        make("span.quiet", route.vouches ? " · may vouch" : " · may not vouch"),
      ),
    ),
    make("div.nodes", route.nodes.map(nodeButton)),
    unlisted > 0 && make("p.quiet", `and ${number(unlisted)} more that expire later`),
  );
}

function profileCard({ profile, count, routes }, platforms) {
  const claims = Object.entries(profile.claims).concat([["root", profile.root]]);
  const details = make(
    "details",
    make("summary", "Claims"),
    make("dl.facts", claims.map(([name, value]) => fact(name, make("code", String(value))))),
  );
  details.id = `claims-${profile.id}`;
  return make(
    "article.card",
    make(
      "div.line",
      make("h3", profile.platform),
      make("code.quiet", short(profile.id)),
      profile.emulated && make("span.badge.warn", "emulated"),
      profile.claims.debug === true && make("span.badge.bad", "debug"),
      make("span.end.quiet", plural(count, "node")),
    ),
    routes.map((route) => routeBlock(route, platforms)),
    count > sum(routes) && make("p.quiet", `and ${number(count - sum(routes))} more by other routes`),
    details,
  );
}

function profileCards({ profiles, found, trusted, platforms }) {
  if (found === 0) return make("p.card.quiet", trusted ? "No trusted node matches." : "No other node is trusted.");
  const unlisted = found - sum(profiles);
  return [
    profiles.map((profile) => profileCard(profile, platforms)),
    unlisted > 0 && make("p.card.quiet", `and ${plural(unlisted, "more node")} with other profiles; search to see them`),
  ];
}

function notices({ status, readiness, emulated }) {
  const warnings = status.expiries.map((expiry) => expiry.warning);
  const who = [status.emulated && "this node", emulated > 0 && plural(emulated, "trusted node")].filter(Boolean);
  return [
    !readiness.ready && [".bad", "Not ready", readiness.reason],
    ...warnings.map((warning) => warning && warning !== readiness.reason && [".warn", "Expiry", warning]),
    ...status.warnings.map(({ message }) => message !== readiness.reason && [".warn", "Warning", message]),
    who.length > 0 && [".warn", "Emulated", `no real hardware stands behind ${who.join(" or ")}`],
  ].filter(Boolean);
}

function ownFacts(status) {
  return [
    fact("ID", make("code", short(status.id))),
    fact("Platform", status.platforms.join(", ") + (status.emulated ? " (emulated)" : "")),
    fact("Listening", status.addresses.join(", ") || "nowhere"),
    fact("Policy", [make("code", short(status.policy_digest)), `, version ${status.policy_version}`]),
    status.expiries.map(({ what, at, warning }) => fact(EXPIRING[what] ?? what, clock("until", at), warning ? ".warn" : "")),
    fact("Revocations", number(status.revocations)),
  ];
}

function refusalItem({ id, at, reasons }) {
  const heading = make("div.line", make("code", short(id)), make("span.end.quiet", clock("ago", at)));
  return make("li", heading, reasons.map((reason) => make("p", reason)));
}

function tunnelItem({ kind, service, address, open, opened, failed, last_failure }) {
  const heading = make("div.line", make("strong", service), make("span.quiet", kind), make("code.end.quiet", address));
  const counts = `${number(open)} open, ${number(opened)} in all, ${number(failed)} failed`;
  return make("li", heading, make("p", counts), last_failure && make("p.quiet", `Last failure: ${last_failure}`));
}

function show(overview) {
  const { status, direct, profiles, found } = overview;
  const platforms = Object.fromEntries([
    ...status.relies_on.map((relied) => [relied.profile, relied.platform + (relied.retired ? " (retired)" : "")]),
    ...profiles.map(({ profile }) => [profile.id, profile.platform]),
  ]);
  const figures = [
    ["Trusted nodes", status.trusted, ""],
    ["Direct", direct, ".direct"],
    ["By gossip", Math.max(0, status.trusted - direct), ".gossip"],
    ["Absent", overview.absent, overview.absent ? ".bad" : ""],
    ["Links", status.links, ""],
    ["Refusals", status.attestations_refused, status.attestations_refused ? ".bad" : ""],
  ];
  document.title = `${status.network} · Careful Whisper`;
  draw("network", status.network, (name) => name);
  draw("about", `Careful Whisper ${status.version} · ${status.mode} mode · as node ${short(status.id)} sees it`, (text) => text);
  draw("notices", notices(overview), (all) => all.map(([tone, title, text]) => make(`p.notice${tone}`, make("strong", `${title}: `), text)));
  draw("figures", figures, (all) => all.map(([name, count, tone]) => make("div.card", fact(name, number(count), tone))));
  draw("profiles", { profiles, found, trusted: status.trusted, platforms }, profileCards);
  draw("self", { ...status, bytes_sent: null, tunnels: null }, ownFacts);
  draw("tunnels", status.tunnels, (all) => (all.length ? all.map(tunnelItem) : make("li.quiet", "None.")));
  draw("refusals", overview.refusals, (all) => (all.length ? all.map(refusalItem) : make("li.quiet", "None.")));
  tick(Date.parse(overview.now));
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`status ${response.status}`);
  return response.json();
}

async function explain(id) {
  const answer = await get(`v1/peers/${id}`).catch(() => null);
  const verdict = answer?.trusted ? make("span.badge.good", "trusted") : make("span.badge.bad", answer ? "not trusted" : "unknown");
  draw("explanation", [id, answer], () => [
    make("div.line", make("h2", `Node ${short(id)}`), verdict),
    make("ul", (answer?.reasons ?? ["this page's node does not answer"]).map((reason) => make("li", reason))),
    make(
      "dl.facts",
      Object.entries({ ID: id, Address: answer?.peer?.address, Hardware: answer?.peer?.hardware, Member: answer?.peer?.member, Services: answer?.peer?.services?.join(", ") })
        .filter(([, value]) => value)
        .map(([name, value]) => fact(name, make("code", value))),
    ),
  ]);
  if (!byId("detail").open) byId("detail").showModal();
}

let [timer, asked, lastAnswer] = [null, 0, null];

function showReachable(isReachable) {
  document.body.classList.toggle("stale", !isReachable);
  byId("live").className = isReachable ? "badge good" : "badge bad";
  draw("live", isReachable, () => (isReachable ? "Live" : "Unreachable"));
  byId("unreachable").hidden = isReachable;
  if (isReachable) return;
  const since = lastAnswer ? ` What is shown is from ${lastAnswer.toLocaleTimeString()} and may no longer hold.` : "";
  draw("unreachable", since, () => [make("strong", "The node is unreachable."), since, " Trying again."]);
}

async function refresh() {
  clearTimeout(timer);
  if (document.hidden) return;
  const [turn, began] = [++asked, performance.now()];
  const overview = await get(`v1/overview?find=${encodeURIComponent(byId("find").value)}`).catch(() => null);
  if (turn !== asked) return;
  // A large table takes the node longer to walk, so it is asked less often.
  timer = setTimeout(refresh, overview ? Math.max(POLL_MS, 10 * (performance.now() - began)) : POLL_MS);
  if (overview) {
    show(overview);
    lastAnswer = new Date();
  }
  showReachable(Boolean(overview));
}

byId("find").addEventListener("input", () => {
  clearTimeout(timer);
  timer = setTimeout(refresh, 150);
});
byId("close").addEventListener("click", () => byId("detail").close());
document.addEventListener("visibilitychange", refresh);
refresh();
