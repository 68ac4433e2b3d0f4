// What the pages of a WHIP or WHEP server share: sessions, the link's sliders and plots.

const token = location.hash.match(/token=([^&]+)/)?.[1];
// A browser does not load the page again for a URL that differs only in its token.
addEventListener('hashchange', () => location.reload());

async function request(method, url, type, body) {
  const headers = { 'Content-Type': type, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(url, { method, headers, body, keepalive: method === 'DELETE' });
  if (!response.ok) {
    throw Object.assign(new Error(await response.text()), { status: response.status });
  }
  return response;
}

/** Offers `connection` to an endpoint. The session ends with the page, or once `ended` resolves. */
export async function connect(endpoint, connection, ended) {
  // The server learns our address from our checks, so there are no candidates to wait for.
  await connection.setLocalDescription();
  const response = await request('POST', endpoint, 'application/sdp', connection.localDescription.sdp);
  const url = response.headers.get('Location');
  const post = async (what, body = {}) =>
    (await request('POST', `${url}/${what}`, 'application/json', JSON.stringify(body))).json();
  const close = () => {
    connection.close();
    return request('DELETE', url, 'application/json').catch(() => {});
  };
  addEventListener('pagehide', close);
  ended?.then(close);
  await connection.setRemoteDescription({ type: 'answer', sdp: await response.text() });
  setTimeout(() => {
    if (['new', 'connecting', 'failed'].includes(connection.connectionState)) {
      report('No media connection. Firefox does not send media to 127.0.0.1: start the server with ' +
        "--listen and this machine's network address.");
    }
  }, 8000);
  return { control: body => post('control', body), link: body => post('link', body) };
}

/** Strings among the children stay text. */
export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function report(problem) {
  document.getElementById('problem').textContent = problem.message ?? problem;
}

/** Calls `show` with the session's state five times a second, until the session ends. */
export async function follow(session, show) {
  for (;;) {
    await show(await session.control());
    await new Promise(resolve => setTimeout(resolve, 200));
  }
}

/** Adds sliders to `parent` if the session runs through a shaped link. */
export async function addLinkSliders(parent, session) {
  const shape = await session.link().catch(error => { if (error.status !== 404) throw error; });
  if (!shape) return;
  for (const [id, name, unit, min, max, step] of [
    ['capacity_kbps', 'Capacity', 'kbit/s', 100, 6000, 50],
    ['delay_ms', 'Delay', 'ms', 0, 300, 5],
    ['loss_pct', 'Loss', '%', 0, 20, 0.5],
  ]) {
    const value = shape[id];
    const slider = element('input', { id, type: 'range', min, max: Math.max(max, value), step, value });
    const output = element('output', {}, `${value} ${unit}`);
    slider.oninput = () => {
      output.textContent = `${slider.value} ${unit}`;
      session.link({ [id]: Number(slider.value) }).catch(report);
    };
    parent.append(element('label', {}, name, slider, output));
  }
}

const COLOURS = ['#1f6feb', '#d9730d'];
const SPAN_MS = 30000;

/** A plot of the last 30 s. Returns its node, a function that adds one value for each name, and one that empties it. */
export function plot(unit, least, ...names) {
  const canvas = element('canvas', { width: 480, height: 120 });
  const pen = canvas.getContext('2d');
  let points = [];
  const add = (...values) => {
    const now = performance.now();
    points = [...points.filter(([time]) => now - time < SPAN_MS), [now, values]];
    const top = 1.3 * Math.max(least, ...points.flatMap(([, all]) => all));
    pen.clearRect(0, 0, canvas.width, canvas.height);
    pen.font = '13px system-ui, sans-serif';
    pen.lineWidth = 1.5;
    names.forEach((name, line) => {
      pen.strokeStyle = pen.fillStyle = COLOURS[line];
      pen.fillText(`${name} ${Math.round(values[line])} ${unit}`, 8 + 170 * line, 16);
      pen.beginPath();
      for (const [time, all] of points) {
        pen.lineTo(canvas.width * (1 - (now - time) / SPAN_MS), (canvas.height - 1) * (1 - all[line] / top));
      }
      pen.stroke();
    });
  };
  return [canvas, add, () => { points = []; }];
}

/** Returns a function that gives the kbit/s that `receiver` got in about the last second. */
export function meter(receiver) {
  const samples = [];
  return async () => {
    const stream = [...(await receiver.getStats()).values()].find(stats => stats.type === 'inbound-rtp');
    samples.push([performance.now(), (stream?.bytesReceived ?? 0) + (stream?.headerBytesReceived ?? 0)]);
    if (samples.length > 6) samples.shift();
    const [[from, before], [to, after]] = [samples[0], samples.at(-1)];
    return 8 * (after - before) / (to - from || 1);
  };
}
