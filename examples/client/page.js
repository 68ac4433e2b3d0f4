import { addLinkSliders, connect, element, follow, meter, plot, report } from './lab.js';

// WHEP cannot ask how many tracks there are. The answer gives the spare sections no SSRC.
const MAX_TRACKS = 8;
const PRIORITIES = ['very-low', 'low', 'medium', 'high'];

function addTrack(session, receiver, index) {
  const video = element('video', { autoplay: true, muted: true, playsInline: true });
  video.srcObject = new MediaStream([receiver.track]);
  const selector = element('select', {}, ...PRIORITIES.map(name => new Option(name)));
  selector.onchange = () => session.control({ priority: [index, selector.value] }).catch(report);
  const [canvas, add] = plot('kbit/s', 500, 'received', 'share');
  const label = element('label', { className: 'row' }, `Track ${index + 1}, priority`, selector);
  document.getElementById('tracks').append(element('div', {}, video, label, canvas));
  const rate = meter(receiver);
  let shown;
  return async ({ priority, share_kbps }) => {
    if (priority !== shown) selector.value = shown = priority;
    add(await rate(), share_kbps);
  };
}

async function main() {
  const connection = window.viewing = new RTCPeerConnection({ bundlePolicy: 'max-bundle' });
  for (let i = 0; i < MAX_TRACKS; i++) connection.addTransceiver('video', { direction: 'recvonly' });
  const session = await connect('whep', connection);
  const count = connection.remoteDescription.sdp.split('\nm=').filter(section => section.includes('a=ssrc')).length;
  const tracks = connection.getReceivers().slice(0, count).map((receiver, index) => addTrack(session, receiver, index));
  await addLinkSliders(document.getElementById('link'), session);
  const [estimate, addEstimate] = plot('kbit/s', 500, 'estimate');
  const [queue, addQueue] = plot('ms', 50, 'queuing delay');
  document.getElementById('path').append(estimate, queue);
  await follow(session, async state => {
    document.getElementById('state').textContent = `${state.state} (limited by: ${state.limited_by.replaceAll('_', ' ')}), after ${state.reports} ${state.feedback ?? ''} reports`;
    addEstimate(state.estimate_kbps);
    addQueue(state.queue_ms);
    await Promise.all(state.tracks.map((track, index) => tracks[index]?.(track)));
  });
}

main().catch(report);
