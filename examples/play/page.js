import { addLinkSliders, connect, report } from './lab.js';

const viewing = window.viewing = new RTCPeerConnection({ bundlePolicy: 'max-bundle' });
const { receiver } = viewing.addTransceiver('video', { direction: 'recvonly' });
document.querySelector('video').srcObject = new MediaStream([receiver.track]);
connect('whep', viewing)
  .then(session => addLinkSliders(document.getElementById('link'), session))
  .catch(report);
