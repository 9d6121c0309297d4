// Draws the solid with a depth buffer of its own, so it needs no WebGL and prints as it is seen.
function showSolid(canvas, solid) {
  const unpack = (text) => new Uint16Array(Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer);
  const vertices = unpack(solid.vertices), triangles = unpack(solid.triangles);
  const { width, height } = canvas, context = canvas.getContext("2d");
  const image = context.createImageData(width, height), depth = new Float32Array(width * height);
  const seen = new Float32Array(vertices.length), half = [0, 0, 0];
  vertices.forEach((value, i) => { half[i % 3] = Math.max(half[i % 3], value / 2); });
  const reach = (row) => half.reduce((sum, h, i) => sum + h * Math.abs(solid.view[3 * row + i]), 0);
  const fit = 0.45 * Math.min(width / reach(0), height / reach(1));
  let view = [...solid.view], zoom = 1, pending = false;

  function fill(a, b, c) {
    const ax = seen[a], ay = seen[a + 1], az = seen[a + 2];
    const ux = seen[b] - ax, uy = seen[b + 1] - ay, uz = seen[b + 2] - az;
    const vx = seen[c] - ax, vy = seen[c + 1] - ay, vz = seen[c + 2] - az;
    const nx = uy * vz - uz * vy, ny = uz * vx - ux * vz, nz = ux * vy - uy * vx;
    if (nz <= 0) return;
    const light = 0.4 + 0.6 * Math.max(0, (-0.35 * nx + 0.6 * ny + 0.72 * nz) / Math.hypot(nx, ny, nz));
    const left = Math.max(0, Math.ceil(ax + Math.min(0, ux, vx)));
    const right = Math.min(width - 1, ax + Math.max(0, ux, vx));
    const top = Math.min(height - 1, ay + Math.max(0, uy, vy));
    for (let y = Math.max(0, Math.ceil(ay + Math.min(0, uy, vy))); y <= top; y++) {
      for (let x = left; x <= right; x++) {
        const s = ((x - ax) * vy - (y - ay) * vx) / nz, t = ((y - ay) * ux - (x - ax) * uy) / nz;
        const z = az + s * uz + t * vz, pixel = (height - 1 - y) * width + x;
        if (s < -1e-4 || t < -1e-4 || s + t > 1.0001 || z <= depth[pixel]) continue;
        depth[pixel] = z;
        image.data[4 * pixel] = 169 * light;
        image.data[4 * pixel + 1] = 184 * light;
        image.data[4 * pixel + 2] = 200 * light;
      }
    }
  }

  function drawAxes() {
    context.font = "24px sans-serif";
    context.textAlign = "center";
    context.textBaseline = "middle";
    context.lineWidth = 2;
    context.fillStyle = context.strokeStyle = "#55606b";
    for (let axis = 0; axis < 3; axis++) {
      context.beginPath();
      context.moveTo(90, height - 90);
      context.lineTo(90 + 55 * view[axis], height - 90 - 55 * view[3 + axis]);
      context.stroke();
      context.fillText("xyz"[axis], 90 + 72 * view[axis], height - 90 - 72 * view[3 + axis]);
    }
  }

  function draw() {
    pending = false;
    const centre = [width / 2, height / 2, 0];
    for (let i = 0; i < vertices.length; i += 3) {
      const x = vertices[i] - half[0], y = vertices[i + 1] - half[1], z = vertices[i + 2] - half[2];
      for (let row = 0; row < 3; row++) {
        seen[i + row] = centre[row] + fit * zoom * (view[3 * row] * x + view[3 * row + 1] * y + view[3 * row + 2] * z);
      }
    }
    image.data.fill(255);
    depth.fill(-Infinity);
    for (let i = 0; i < triangles.length; i += 3) fill(3 * triangles[i], 3 * triangles[i + 1], 3 * triangles[i + 2]);
    context.putImageData(image, 0, 0);
    drawAxes();
  }

  function turn(right, down) {
    for (const [row, angle] of [[0, right], [1, -down]]) {
      for (let i = 0; i < 3; i++) {
        const along = view[3 * row + i], towards = view[6 + i];
        view[3 * row + i] = along * Math.cos(angle) + towards * Math.sin(angle);
        view[6 + i] = towards * Math.cos(angle) - along * Math.sin(angle);
      }
    }
    if (!pending) requestAnimationFrame(draw);
    pending = true;
  }

  function magnify(factor) {
    zoom = Math.min(8, Math.max(0.3, zoom * factor));
    turn(0, 0);
  }

  let last = null;
  canvas.onpointerdown = (event) => { canvas.setPointerCapture(event.pointerId); last = event; };
  canvas.onpointerup = canvas.onpointercancel = () => { last = null; };
  canvas.onpointermove = (event) => {
    if (!last) return;
    turn((event.clientX - last.clientX) / 150, (event.clientY - last.clientY) / 150);
    last = event;
  };
  canvas.ondblclick = () => { view = [...solid.view]; magnify(1 / zoom); };
  canvas.onwheel = (event) => {
    if (document.activeElement !== canvas) return; // until it is clicked, the wheel scrolls the page
    event.preventDefault();
    magnify(event.deltaY < 0 ? 1.1 : 1 / 1.1);
  };
  canvas.onkeydown = (event) => {
    const step = { ArrowLeft: [-0.15, 0], ArrowRight: [0.15, 0], ArrowUp: [0, -0.15], ArrowDown: [0, 0.15] }[event.key];
    if (step) { event.preventDefault(); turn(...step); }
    if (event.key === "+" || event.key === "-") magnify(event.key === "+" ? 1.2 : 1 / 1.2);
  };
  canvas.parentElement.hidden = false;
  draw();
}
