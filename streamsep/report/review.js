// Plays the tracks together. The mixture sounds in their place while "compare" is on.
const review = document.getElementById("review");
const seconds = Number(review.dataset.seconds);
const play = document.getElementById("play");
const rows = [...review.querySelectorAll(".track")];
const audioOf = (row) => row.querySelector("audio");
const working = () => rows.map(audioOf).filter((audio) => !audio.error);
const pressed = (scope, kind) => Boolean(scope.querySelector(`.${kind}[aria-pressed="true"]`));
const DRIFT_SECONDS = 0.08;

function mix() {
  for (const row of rows) {
    const alone = pressed(review, "solo") ? pressed(row, "solo") : !pressed(row, "mute");
    const heard = pressed(review, "compare") ? pressed(row, "compare") : alone && !row.querySelector(".compare");
    audioOf(row).muted = !heard;
    row.classList.toggle("silent", !heard);
  }
}

function start(time) {
  for (const audio of working()) {
    audio.currentTime = time;
    audio.play().catch(() => {}); // A file that is missing says so through its error event.
  }
}

function show() {
  const [leader, ...others] = working();
  if (!leader) return;
  const time = leader.currentTime;
  play.textContent = leader.paused ? "play" : "pause";
  document.getElementById("time").value = `${Math.floor(time / 60)}:${String(Math.floor(time % 60)).padStart(2, "0")}`;
  for (const head of review.querySelectorAll(".head")) head.setAttribute("x", time);
  for (const audio of others)
    if (!audio.seeking && !leader.seeking && Math.abs(audio.currentTime - time) > DRIFT_SECONDS) audio.currentTime = time;
}

function complain(row) {
  const note = document.createElement("li");
  note.textContent =
    `${row.querySelector("b").textContent} is missing, or this browser cannot play it: ` +
    "keep the tracks where they were written, as WAV or FLAC.";
  document.getElementById("missing").append(note);
  row.classList.add("missing");
}

for (const row of rows) {
  const audio = audioOf(row);
  if (audio.error) complain(row);
  else audio.addEventListener("error", () => complain(row), { once: true });
  for (const kind of ["timeupdate", "play", "pause"]) audio.addEventListener(kind, show);
  row.querySelector(".lane").addEventListener("click", (event) => {
    const box = event.currentTarget.getBoundingClientRect();
    start((seconds * (event.clientX - box.left)) / box.width);
  });
  for (const button of row.querySelectorAll("button"))
    button.addEventListener("click", () => {
      button.setAttribute("aria-pressed", button.getAttribute("aria-pressed") !== "true");
      mix();
    });
}

play.addEventListener("click", () => {
  const [leader] = working();
  if (leader?.paused) start(leader.ended ? 0 : leader.currentTime);
  else for (const audio of working()) audio.pause();
});
mix();
