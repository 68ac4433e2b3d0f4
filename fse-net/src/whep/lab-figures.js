// A session's figures, as plots and in plain words.

import { element } from './lab.js';

const SPAN_MS = 30000;
const COLOURS = 8;

/** The class that gives the line or the swatch at this place its colour. */
export const colour = place => `colour-${place % COLOURS}`;

/** The next of 1, 2, 3, 4, 6 and 8 times a power of ten, so that half of it is round too. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 3, 4, 6, 8, 10].find(step => step * power >= value);
}

function svg(tag, attributes) {
  const node = document.createElementNS('http://www.w3.org/2000/svg', tag);
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  return node;
}

/**
 * Adds a plot of the last 30 s to `parent`, with all its lines on one scale. Returns a function that
 * takes the lines' present `{ key, place, name, value }`. A line with a new key starts afresh.
 */
function plot(parent, title, unit, least) {
  const area = svg('svg', { viewBox: '0 0 1 1', preserveAspectRatio: 'none', 'aria-hidden': true });
  const [scale, legend] = ['scale', 'legend'].map(className => element('div', { className }));
  const times = element('div', { className: 'times' }, ...['30 s ago', '15 s ago', 'now'].map(text => element('span', {}, text)));
  parent.append(element('figure', { className: 'plot' }, element('figcaption', {}, `${title}, ${unit}`), scale, area, times, legend));
  let history = new Map();
  return lines => {
    const now = performance.now(), recent = key => (history.get(key) ?? []).filter(([time]) => now - time < SPAN_MS);
    history = new Map(lines.map(({ key, value }) => [key, [...recent(key), [now, value]]]));
    const top = roundUp(Math.max(least, ...[...history.values()].flat().map(([, value]) => value)));
    scale.replaceChildren(...[top, top / 2, 0].map(value => element('span', {}, value)));
    // A line is broken where the page had no figures.
    const step = ([time, value], index, all) =>
      `${time - all[index - 1]?.[0] < 2000 ? 'L' : 'M'}${1 - (now - time) / SPAN_MS} ${1 - value / top}`;
    const paths = lines.map(({ key, place }) => svg('path', { class: colour(place), d: history.get(key).map(step).join('') }));
    area.replaceChildren(svg('path', { class: 'rule', d: 'M0 .5H1' }), ...paths);
    legend.replaceChildren(...lines.map(({ place, name, value }) =>
      element('span', { className: `swatch ${colour(place)}` }, `${name}: ${Math.round(value)} ${unit}`)));
  };
}

/** Returns a function that gives what `receiver` got in about the last second: kbit/s, and the picture in words. */
export function meter(receiver) {
  const samples = [];
  return async () => {
    const stream = [...(await receiver.getStats()).values()].find(stats => stats.type === 'inbound-rtp') ?? {};
    samples.push([performance.now(), (stream.bytesReceived ?? 0) + (stream.headerBytesReceived ?? 0)]);
    if (samples.length > 6) samples.shift();
    const [[from, before], [to, after]] = [samples[0], samples.at(-1)];
    const { frameWidth, frameHeight, framesPerSecond } = stream;
    const picture = framesPerSecond ? `${frameWidth}×${frameHeight}, ${Math.round(framesPerSecond)} frames a second` : 'no new pictures';
    return { kbps: 8 * (after - before) / (to - from || 1), picture };
  };
}

const FULL = 'The link is full, and the priorities divide it.';
const REASONS = {
  application: 'The link has room left, but the video is at its maximum, or its next size would not fit.',
  start_rate: 'Starting: the browser has yet to say what has arrived.',
  max_rate: 'The sender is at its highest rate.',
  minimums: 'The link carries no more than the least that the video needs.',
  probe: 'The sender is trying whether the link carries more.',
  unproven_rate: 'The sender is trying whether the link carries more.',
  drain: 'A queue has built up on the link, so the sender slows down until it has gone.',
  window: 'A queue has built up on the link, so the sender slows down until it has gone.',
  competing_flow: 'Other traffic fills the link.',
  loss_trial: 'Packets are being lost, and the sender is trying whether a lower rate helps.',
  loss_ceiling: 'The link drops packets above this rate.',
  margin: 'The link keeps fading or the deadline is short, so the sender leaves a part of it unused.',
  silence: 'The browser has stopped saying what arrives, so the sender sends the least that it can.',
  receiver_reports: 'This browser says only once a second what has arrived, so the rate follows slowly.',
  circuit_breaker: 'So much is being lost that the sender has stopped or slowed the video.',
  unmeasured: 'No video is being sent.',
};

/** Such as "4 : 1". */
function ratio(values) {
  const least = Math.max(Math.min(...values), Math.max(...values) / 100);
  return values.map(value => Number((value / least).toFixed(1))).join(' : ');
}

/**
 * Fills `parent` with the connection's figures. Returns a function that takes the server's state, the
 * tracks as `{ key, place, name, weight, kbps }`, and anything that explains their ratio.
 */
export function figures(parent) {
  const [status, ratios] = ['state', 'ratios'].map(id => element('p', { id }));
  const plots = element('div', { className: 'grid' });
  parent.replaceChildren(ratios, status, plots);
  const [showRates, showQueue] = [plot(plots, 'Received', 'kbit/s', 500), plot(plots, 'Waiting on the link', 'ms', 40)];
  const reasons = [];
  return (state, tracks, remark = '') => {
    // The reason changes from report to report, so this is the usual one of the last two seconds.
    reasons.splice(0, reasons.push(REASONS[state.limited_by] ?? FULL) - 10);
    const count = reason => reasons.filter(it => it === reason).length;
    const usual = reasons.reduce((best, it) => count(it) >= count(best) ? it : best);
    status.textContent = `${usual} The sender thinks that it carries ${Math.round(state.estimate_kbps)} kbit/s.`;
    Object.assign(status.dataset, { reports: state.reports, feedback: state.feedback });
    ratios.hidden = tracks.length < 2 || tracks.every(it => !it.kbps);
    ratios.textContent = `Due by priority: ${ratio(tracks.map(it => it.weight))}. Reached: ${ratio(tracks.map(it => it.kbps))}. ${remark}`;
    showRates(tracks.map(track => ({ ...track, value: track.kbps })));
    showQueue([{ key: 0, place: COLOURS - 1, name: 'Queue', value: state.queue_ms }]);
  };
}
