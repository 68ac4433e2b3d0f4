import { addLinkSliders, attempt, element, stay } from './lab.js';
import { colour, figures, meter } from './lab-figures.js';

// WHEP cannot ask how many tracks there are. The answer gives the spare sections no SSRC.
const MAX_TRACKS = 8;
const PRIORITIES = ['very-low', 'low', 'medium', 'high'];
const byId = id => document.getElementById(id);

function addTrack(session, receiver, place) {
  const video = element('video', { autoplay: true, muted: true, playsInline: true });
  video.srcObject = new MediaStream([receiver.track]);
  const name = `Track ${place + 1}`, selector = element('select', {}, ...PRIORITIES.map(it => new Option(it)));
  const label = element('label', {}, element('span', { className: `name swatch ${colour(place)}` }, name), 'priority', selector);
  const caption = element('span', { className: 'live' });
  byId('tracks').append(element('div', {}, video, element('div', { className: 'row' }, label, caption)));
  const measure = meter(receiver);
  let shown;
  // If the server has not taken it, the next state puts the selector back.
  selector.onchange = () => session.control({ priority: [place, selector.value] }).catch(() => { shown = undefined; });
  return async track => {
    if (track.priority !== shown) selector.value = shown = track.priority;
    const { kbps, picture } = await measure();
    caption.textContent = picture;
    return { ...track, key: place, place, name, kbps };
  };
}

attempt('page', stay('whep', connection => {
  window.viewing = connection;
  for (let i = 0; i < MAX_TRACKS; i++) connection.addTransceiver('video', { direction: 'recvonly' });
  return async session => {
    const count = connection.remoteDescription.sdp.split('\nm=').filter(section => section.includes('a=ssrc')).length;
    byId('tracks').replaceChildren();
    const views = connection.getReceivers().slice(0, count).map((receiver, place) => addTrack(session, receiver, place));
    await addLinkSliders(byId('link'), session);
    const show = figures(byId('figures'));
    return async state => {
      const tracks = await Promise.all(state.tracks.map((track, place) => views[place](track)));
      const full = tracks.filter(track => track.at_max).map(track => `${track.name} is at its maximum.`);
      show(state, tracks, full.join(' '));
    };
  };
}));
