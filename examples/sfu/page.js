import { addLinkSliders, element, report, stay } from './lab.js';
import { colour, figures, meter } from './lab-figures.js';

const SLOTS = 6;
const LAYERS = [
  { rid: 'q', scaleResolutionDownBy: 4, maxBitrate: 100_000 },
  { rid: 'h', scaleResolutionDownBy: 2, maxBitrate: 250_000 },
  { rid: 'f', scaleResolutionDownBy: 1, maxBitrate: 1_000_000 },
];
// Chromium sends three layers only from this size up.
const SIZE = { width: 960, height: 540 };
const byId = id => document.getElementById(id);
const publications = window.publications = [];
// Tells the server which publications are this viewer's own.
const PAGE = crypto.getRandomValues(new Uint32Array(2)).join('-');

/** Drifting confetti and a tone, for trying the room without a camera. */
function testPattern(name) {
  const canvas = element('canvas', SIZE), pen = canvas.getContext('2d');
  const hue = 360 * Math.random(), dots = Array.from({ length: 150 }, () => [0, 0, 0].map(Math.random));
  const timer = setInterval(() => {
    const time = performance.now() / 1000;
    pen.fillStyle = `hsl(${hue} 40% 20%)`;
    pen.fillRect(0, 0, SIZE.width, SIZE.height);
    for (const [x, y, speed] of dots) {
      pen.fillStyle = `hsl(${hue + 120 * speed} 70% 60%)`;
      pen.fillRect((x + time * speed / 8) % 1 * SIZE.width, y * SIZE.height + 30 * Math.sin(time + 9 * x), 22, 22);
    }
    pen.fillStyle = 'white';
    pen.font = '64px system-ui, sans-serif';
    pen.fillText(`${name} ${time.toFixed(1)}`, 40, 290);
  }, 1000 / 15);
  const audio = new AudioContext(), tone = new OscillatorNode(audio, { frequency: 200 + hue });
  const output = new MediaStreamAudioDestinationNode(audio);
  tone.connect(new GainNode(audio, { gain: 0.05 })).connect(output);
  tone.start();
  const stream = new MediaStream([...canvas.captureStream().getTracks(), ...output.stream.getTracks()]);
  return { stream, release: () => { clearInterval(timer); audio.close(); } };
}

async function camera() {
  if (!navigator.mediaDevices) throw new Error('Browsers give the camera only to localhost or HTTPS.');
  return { stream: await navigator.mediaDevices.getUserMedia({ video: SIZE, audio: true }) };
}

function addVideo(connection, track, stream, [codec, mode]) {
  const sendEncodings = mode === 'simulcast'
    ? LAYERS.map(layer => ({ ...layer, scalabilityMode: 'L1T3' }))
    : [{ scalabilityMode: mode, maxBitrate: 1_000_000 }];
  const named = name => RTCRtpReceiver.getCapabilities('video').codecs.filter(it => it.mimeType === `video/${name}`);
  if (!named(codec).length) throw new Error(`This browser has no ${codec}.`);
  const transceiver = connection.addTransceiver(track, { direction: 'sendonly', streams: [stream], sendEncodings });
  transceiver.setCodecPreferences([codec, 'rtx'].flatMap(named));
  return transceiver.sender;
}

/** Stops the simulcast encodings that nobody watches, and starts them again. */
async function sendWatched(sender, { watched_layers }) {
  const parameters = sender.getParameters(), { encodings } = parameters;
  if (encodings.every(({ active }, layer) => active === layer < watched_layers)) return;
  encodings.forEach((encoding, layer) => { encoding.active = layer < watched_layers; });
  await sender.setParameters(parameters);
}

async function publish(capture) {
  const name = byId('name').value.trim() || byId('name').placeholder;
  if (publications.some(it => it.name === name || (capture === camera && it.capture === camera))) return;
  // It is listed before the first wait, so that "Stop publishing" ends it at whatever step it is.
  const { promise: ended, resolve: end } = Promise.withResolvers();
  const publication = { end, name, capture }, mode = byId('mode').value.split(' ');
  publications.push(publication);
  ended.then(() => {
    if (publications.includes(publication)) publications.splice(publications.indexOf(publication), 1);
  });
  report('publishing');
  try {
    const { stream, release } = await capture(name);
    ended.then(() => { stream.getTracks().forEach(track => track.stop()); release?.(); });
    if (!publications.includes(publication)) return;
    // A test pattern stands in for somebody else, so only a microphone's sound must not come back.
    const query = new URLSearchParams({ name, page: PAGE, ...(capture === camera && { microphone: 1 }) });
    await stay(`whip?${query}`, connection => {
      publication.connection = connection;
      const sender = addVideo(connection, stream.getVideoTracks()[0], stream, mode);
      const sendEncodings = [{ maxBitrate: 32_000 }];
      connection.addTransceiver(stream.getAudioTracks()[0], { direction: 'sendonly', streams: [stream], sendEncodings });
      return async () => {
        // A busy publisher would otherwise shrink all layers, and lose the top one.
        await sender.setParameters({ ...sender.getParameters(), degradationPreference: 'maintain-resolution' });
        return state => sendWatched(sender, state);
      };
    }, ended);
  } catch (error) {
    if (publications.includes(publication)) report('publishing', `${name} was not published: ${error.message}`);
    end();
  }
}

/** A menu of limits, whose first choice is none. */
function limits(className, unit, values) {
  const options = values.map(value => element('option', { value }, `≤ ${value} ${unit}`));
  return element('select', { className, ariaLabel: `Most ${unit}` }, element('option', { value: '' }, `any ${unit}`), ...options);
}

function addSlot(session, receiver, place) {
  const video = element('video', { autoplay: true, muted: true, playsInline: true });
  video.srcObject = new MediaStream([receiver.track]);
  const [name, tags] = [`name swatch ${colour(place)}`, 'tags live'].map(className => element('span', { className }));
  const [caption, pin] = [element('span', { className: 'live' }), element('button')];
  const [height, frameRate] = [limits('height', 'lines', [360, 180, 100]), limits('frame-rate', 'fps', [15, 8, 4])];
  const tile = element('div', { hidden: true }, video, element('div', { className: 'row' }, name, tags, pin, height, frameRate, caption));
  byId('videos').append(tile);
  let shown, measure;
  return async slot => {
    tile.hidden = !slot;
    if (slot?.id !== shown) {
      height.value = frameRate.value = '';
      measure = meter(receiver);
    }
    shown = slot?.id;
    if (!slot) return;
    name.textContent = slot.name;
    tags.textContent = [slot.own && 'you', slot.speaking && 'speaking'].filter(Boolean).join(', ');
    tile.classList.toggle('pinned', slot.pinned);
    pin.textContent = slot.pinned ? 'Unpin' : 'Pin';
    pin.onclick = () => session.control({ [slot.pinned ? 'unpin' : 'pin']: slot.id }).catch(() => {});
    height.onchange = frameRate.onchange = () => {
      const cap = { id: slot.id, height: Number(height.value) || null, frame_rate: Number(frameRate.value) || null };
      session.control({ cap }).catch(() => { height.value = frameRate.value = ''; });
    };
    const { kbps, picture } = await measure();
    caption.textContent = `${slot.priority} priority, ${slot.off ?? picture}`;
    return { ...slot, key: slot.id, place, kbps };
  };
}

/** Chromium needs the dependency descriptor for AV1's spatial layers, but offers it only if asked. */
function addReceiver(connection, kind) {
  const transceiver = connection.addTransceiver(kind, { direction: 'recvonly' });
  const wanted = it => it.uri.includes('dependency-descriptor') ? { ...it, direction: 'sendrecv' } : it;
  transceiver.setHeaderExtensionsToNegotiate?.(transceiver.getHeaderExtensionsToNegotiate().map(wanted));
  return transceiver.receiver;
}

function setSound() {
  for (const audio of byId('speakers').children) {
    audio.muted = !byId('sound').checked;
    audio.play().catch(() => {});
  }
}

function watch(connection) {
  window.viewing = connection;
  const receivers = kind => Array.from({ length: SLOTS }, () => addReceiver(connection, kind));
  const [videos, audios] = [receivers('video'), receivers('audio')];
  return async session => {
    byId('videos').replaceChildren();
    const slots = videos.map((receiver, place) => addSlot(session, receiver, place));
    byId('speakers').replaceChildren(...audios.map(({ track }) => element('audio', { srcObject: new MediaStream([track]) })));
    setSound();
    await addLinkSliders(byId('link'), session);
    const show = figures(byId('figures'));
    return async state => {
      const isEmpty = byId('figures').hidden = !state.videos.some(Boolean);
      byId('notes').textContent = [
        isEmpty && 'Nobody is on screen. Type a name, and publish a test pattern or your camera.',
        state.hidden.length && `All ${SLOTS} tiles are taken, so these are hidden: ${state.hidden.join(', ')}.`,
        ...state.unplayable.map(({ name, codec }) => `${name} sends ${codec}, which this browser lacks.`),
      ].filter(Boolean).join(' ');
      const tiles = await Promise.all(state.videos.map((slot, place) => slots[place](slot)));
      show(state, tiles.filter(Boolean), 'Each picture comes in only a few sizes, so the ratio moves in steps.');
    };
  };
}

byId('pattern').onclick = () => publish(testPattern);
byId('camera').onclick = () => publish(camera);
byId('leave').onclick = () => publications.splice(0).forEach(({ end }) => end());
byId('sound').onchange = setSound;
stay(`whep?page=${PAGE}`, watch).catch(error => report('page', error));
