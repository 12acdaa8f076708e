/** Keeps readiness, the refusals and the shadows up to date, and says so while it cannot. */
export const UPDATES_SCRIPT = `
const POLL_MS = 1000;
const POLL_TIMEOUT_MS = 5000;
// Each refused poll is a refusal itself. At the usual pace they would soon push all others off the list.
const REFUSED_POLL_MS = 60000;
let shownResources;
let updatedAt;

function showResources(resources) {
  if (JSON.stringify(resources) === shownResources) return;
  shownResources = JSON.stringify(resources);
  byId('resources').replaceChildren(...resources.map(({ name, state, progress }) =>
    el('li', '', name, Object.assign(el('progress', ''), { value: state === 'ready' ? 1 : progress ?? 0 }), badge(state))));
  if (resources.length === 0) byId('resources').append(el('li', 'soft', 'No resources.'));
}

function showProblem(text) {
  setText(byId('problem'), text);
  for (const mark of document.querySelectorAll('.stale')) mark.hidden = text === '';
}

function show({ resources, refusals, shadows }) {
  showResources(resources);
  showRefusals(refusals);
  showShadows(shadows);
  showProblem('');
  updatedAt = new Date();
}

/** Gives the time until the next poll. */
async function poll() {
  try {
    show(JSON.parse(await fetchText('?state', AbortSignal.timeout(POLL_TIMEOUT_MS))));
    return POLL_MS;
  } catch (error) {
    const isRefused = error.status === 401 || error.status === 403;
    const advice = isRefused ? 'Reload to sign in again.' : 'Trying again.';
    showProblem('Not updated since ' + updatedAt.toLocaleTimeString() + ': ' + error.message + '. ' + advice);
    return isRefused ? REFUSED_POLL_MS : POLL_MS;
  }
}

let endPause;
const pause = (ms) => new Promise((resolve) => setTimeout(endPause = resolve, ms));

async function keepUpdating() {
  for (let ms = POLL_MS; ; ms = await poll()) await pause(ms);
}

// The user may be back from signing in on another tab.
addEventListener('focus', () => endPause());
show(firstState);
keepUpdating();
`;
