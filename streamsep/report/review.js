// Plays the tracks together. The mixture sounds in their place while "compare" is on.
const byId = (id) => document.getElementById(id);
const review = byId("review");
const seconds = Number(review.dataset.seconds);
const rows = [...review.querySelectorAll(".track")];
const lanes = [...review.querySelectorAll(".lane")];
const lines = [...review.querySelectorAll(".line")];
const audioOf = (row) => row.querySelector("audio");
const working = () => rows.map(audioOf).filter((audio) => !audio.error);
const pressed = (scope, kind) => Boolean(scope.querySelector(`.${kind}[aria-pressed="true"]`));
// A seek is heard as a gap, and Firefox's clocks scatter by a tenth of a second.
const DRIFT_SECONDS = 0.25;
const CORRECTION_MILLISECONDS = 5000;
const TICK_PIXELS = 70;
const TICK_SECONDS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600];
const CLOSEST_SECONDS = 5; // that fill the window at full zoom
let corrected = 0;

// An audible track leads, since in Firefox the clock of a muted one runs ahead of the sound.
const leader = () => working().find((audio) => !audio.muted) ?? working()[0];

function clock(time) {
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  return time < 3600 ? `${Math.floor(time / 60)}:${two(time)}` : `${Math.floor(time / 3600)}:${two(time / 60)}:${two(time)}`;
}

function mix() {
  const time = leader()?.currentTime;
  rows.forEach((row, number) => {
    const alone = pressed(review, "solo") ? pressed(row, "solo") : !pressed(row, "mute");
    const heard = pressed(review, "compare") ? pressed(row, "compare") : alone && !row.querySelector(".compare");
    const audio = audioOf(row);
    if (heard && audio.muted) catchUp(audio, time);
    audio.muted = !heard;
    lanes[number].classList.toggle("silent", !heard);
  });
}

function catchUp(audio, time) {
  if (audio.error || audio.seeking || Math.abs(audio.currentTime - time) <= DRIFT_SECONDS) return;
  audio.currentTime = time;
  corrected = performance.now();
}

function start(time) {
  corrected = performance.now();
  for (const audio of working()) {
    audio.currentTime = time;
    audio.play().catch(() => {}); // A file that is missing says so through its error event.
  }
}

function reveal(time) {
  const view = byId("window");
  const x = (time / seconds) * byId("timeline").clientWidth;
  if (x < view.scrollLeft || x > view.scrollLeft + view.clientWidth) view.scrollLeft = x - view.clientWidth / 10;
}

function markLines(time) {
  for (const line of lines) {
    const current = line.dataset.start <= time && time < line.dataset.end;
    if (current === line.classList.contains("current")) continue;
    line.classList.toggle("current", current);
    const pane = byId("transcript");
    if (current && !pane.matches(":hover")) pane.scrollTop = line.offsetTop - pane.clientHeight / 3;
  }
}

function show(event) {
  const first = leader();
  if (event.target !== first) return;
  const time = first.currentTime;
  byId("play").textContent = first.paused ? "play" : "pause";
  byId("time").value = clock(time);
  byId("head").style.left = `${(100 * time) / seconds}%`;
  markLines(time);
  if (first.paused || first.seeking) return;
  if (!byId("window").matches(":hover")) reveal(time);
  if (performance.now() - corrected > CORRECTION_MILLISECONDS)
    for (const audio of working()) if (!audio.muted) catchUp(audio, time);
}

// Only the ticks in view are made, since a long recording at full zoom has thousands.
function drawAxis() {
  const view = byId("window");
  const scale = byId("timeline").clientWidth / seconds;
  if (!scale) return;
  const step = TICK_SECONDS.find((each) => each * scale >= TICK_PIXELS) ?? seconds;
  const ticks = [];
  for (let n = Math.floor(view.scrollLeft / scale / step); n * step * scale < view.scrollLeft + view.clientWidth; n++) {
    const tick = document.createElement("span");
    tick.textContent = clock(n * step);
    tick.style.left = `${n * step * scale}px`;
    ticks.push(tick);
  }
  byId("axis").replaceChildren(...ticks);
}

function zoom() {
  const view = byId("window");
  const factor = Math.max(1, seconds / CLOSEST_SECONDS) ** (byId("zoom").value / 100);
  byId("timeline").style.width = `${100 * factor}%`;
  view.scrollLeft = ((leader()?.currentTime ?? 0) / seconds) * byId("timeline").clientWidth - view.clientWidth / 2;
  drawAxis();
}

function setSpeed() {
  for (const audio of rows.map(audioOf)) audio.playbackRate = Number(byId("speed").value);
}

function complain(row) {
  const note = document.createElement("li");
  note.textContent =
    `${row.querySelector("b").textContent} is missing, or this browser cannot play it: ` +
    "keep the tracks where they were written, as FLAC or as WAV of under 4 GiB.";
  byId("missing").append(note);
  row.classList.add("missing");
}

for (const row of rows) {
  const audio = audioOf(row);
  if (audio.error) complain(row);
  else audio.addEventListener("error", () => complain(row), { once: true });
  for (const kind of ["timeupdate", "play", "pause"]) audio.addEventListener(kind, show);
  for (const button of row.querySelectorAll("button"))
    button.addEventListener("click", () => {
      button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") !== "true");
      mix();
    });
}
for (const line of lines) line.addEventListener("click", () => start(Number(line.dataset.start)));

byId("timeline").addEventListener("click", (event) => {
  const box = event.currentTarget.getBoundingClientRect();
  start((seconds * (event.clientX - box.left)) / box.width);
});
byId("play").addEventListener("click", () => {
  const first = leader();
  if (first?.paused) start(first.ended ? 0 : first.currentTime);
  else for (const audio of working()) audio.pause();
});
byId("speed").addEventListener("change", setSpeed);
byId("zoom").addEventListener("input", zoom);
byId("window").addEventListener("scroll", drawAxis);
window.addEventListener("resize", drawAxis);
// Firefox keeps the controls' values through a reload.
mix();
setSpeed();
zoom();
