// Helpers for the tests' conditions. All figures are from the browser's own getStats.

window.sleep = ms => new Promise(resolve => setTimeout(resolve, ms));

/** The inbound-rtp statistics of each section of a kind, in order. */
window.inbound = async kind => {
  const all = [...(await viewing.getStats()).values()].filter(stats => stats.type === 'inbound-rtp');
  const own = all.filter(stats => stats.kind === kind && stats.packetsReceived > 0);
  return own.sort((a, b) => a.ssrc - b.ssrc);
};

/** What arrives in the next `ms`. */
window.measure = async (ms, kind = 'video') => {
  const [before, start] = [await inbound(kind), performance.now()];
  await sleep(ms);
  const [after, time] = [await inbound(kind), performance.now() - start];
  return after.map((stats, index) => {
    const grown = key => (stats[key] ?? 0) - (before[index]?.[key] ?? 0);
    const kbps = 8 * grown('bytesReceived') / time;
    const loss = { lost: grown('packetsLost'), fec: grown('fecPacketsReceived'), freezes: grown('freezeCount') };
    const buffer_ms = 1000 * grown('jitterBufferDelay') / grown('jitterBufferEmittedCount'), keys = grown('keyFramesDecoded');
    return { ...loss, buffer_ms, keys, kbps, frames: grown('framesDecoded'), packets: grown('packetsReceived'), height: stats.frameHeight };
  });
};

window.choose = (input, value, event) => {
  input.value = value;
  input.dispatchEvent(new Event(event));
};

window.setCapacity = kbps => choose(document.getElementById('capacity_kbps'), kbps, 'input');

/** Whether the sender says that it has used many feedback reports of this kind. */
window.hasFeedback = kind => {
  const { reports, feedback } = document.getElementById('state')?.dataset ?? {};
  return reports > 20 && feedback === kind;
};

/** What a node shows, which is nothing while it is hidden. */
window.shown = selector => [...document.querySelectorAll(selector)].filter(it => it.checkVisibility()).map(it => it.innerText).join(' ');

window.publishAs = name => {
  document.getElementById('name').value = name;
  document.getElementById('pattern').click();
};

/** Sets the first tile's menu `height` or `frame-rate`. */
window.setCap = (menu, value) => choose(document.querySelector(`select.${menu}`), value, 'change');

/** For how many of the next `seconds` the first video is frozen. */
window.frozen = async seconds => {
  const [[before], start] = [await inbound('video'), performance.now()];
  let [stats, moved, total] = [before, start, 0];
  // The browser counts a freeze only once it has ended, and not at all if it is long.
  const gap = () => performance.now() - moved > 300 ? performance.now() - moved : 0;
  while (performance.now() - start < 1000 * seconds) {
    await sleep(50);
    const [next] = await inbound('video');
    if (next.framesDecoded > stats.framesDecoded) [total, moved] = [total + gap(), performance.now()];
    stats = next;
  }
  return Math.max((total + gap()) / 1000, stats.totalFreezesDuration - before.totalFreezesDuration || 0);
};

/** A session at `path` with one section of each kind. `prepare` may change each before the offer. */
window.session = async (path, token, prepare = () => {}) => {
  const connection = new RTCPeerConnection({ bundlePolicy: 'max-bundle' }), sends = path === '/whip';
  let tracks = ['video', 'audio'];
  if (sends) {
    const canvas = Object.assign(document.createElement('canvas'), { width: 960, height: 540 }), pen = canvas.getContext('2d');
    setInterval(() => { pen.fillStyle = `hsl(${Date.now() / 10 % 360} 70% 60%)`; pen.fillRect(Date.now() / 5 % 900, 0, 60, 540); }, 1000 / 15);
    const audio = new AudioContext(), tone = new OscillatorNode(audio), output = new MediaStreamAudioDestinationNode(audio);
    tone.connect(output);
    tone.start();
    tracks = [...canvas.captureStream().getTracks(), ...output.stream.getTracks()];
  }
  for (const track of tracks) {
    // The largest comes first, as from OBS.
    const sendEncodings = track.kind === 'video' ? [1, 2, 4].map((scaleResolutionDownBy, rid) => ({ rid, scaleResolutionDownBy })) : [];
    const transceiver = connection.addTransceiver(track, sends ? { direction: 'sendonly', sendEncodings } : { direction: 'recvonly' });
    prepare(transceiver, transceiver.receiver.track.kind);
    if (!sends) Object.assign(document.createElement(track), { srcObject: new MediaStream([transceiver.receiver.track]) }).play();
  }
  await connection.setLocalDescription();
  const headers = { 'Content-Type': 'application/sdp', Authorization: `Bearer ${token}` };
  const reply = await fetch(path, { method: 'POST', headers, body: connection.localDescription.sdp });
  await connection.setRemoteDescription({ type: 'answer', sdp: await reply.text() });
  const [sender] = connection.getSenders();
  if (sends) await sender.setParameters({ ...sender.getParameters(), degradationPreference: 'maintain-resolution' });
  return Object.assign(connection, { exists: async () => (await fetch(reply.headers.get('Location'), { headers })).ok });
};

/** Passes each frame of a sender or a receiver through `change`. */
window.tap = (end, change) => {
  const { readable, writable } = end.createEncodedStreams(), writer = writable.getWriter();
  readable.pipeTo(new WritableStream({ write(frame) { change(frame, () => writer.write(frame)); } }));
};
