// Draws the scene and frames that description.py describes. They have z up and quaternions as w, x, y, z.
"use strict";

const { THREE } = MeshCat;
const { scene, frames } = JSON.parse(document.getElementById("content").textContent);
const caption = document.getElementById("caption");
const SKY = [0.93, 0.95, 0.98];
const ENDLESS = 500; // m, half the side of a plane that has no size
const TILE = 0.25; // m, for a robot of ordinary size
const FIELD_OF_VIEW = 35; // degrees, from top to bottom

function decode(text, ArrayType) {
  return new ArrayType(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

function meshGeometry({ vertices, faces }) {
  return new THREE.BufferGeometry()
    .setAttribute("position", new THREE.BufferAttribute(decode(vertices, Float32Array), 3))
    .setIndex(new THREE.BufferAttribute(decode(faces, Uint16Array), 1));
}

function capsuleGeometry(radius, halfLength) {
  const outline = new THREE.Path()
    .absarc(0, -halfLength, radius, -Math.PI / 2, 0)
    .absarc(0, halfLength, radius, 0, Math.PI / 2);
  return new THREE.LatheGeometry(outline.getPoints(6), 32);
}

// three.js puts the axis of a round shape along y, and MuJoCo along z.
const PRIMITIVES = {
  plane: (x, y) => new THREE.PlaneGeometry(2 * (x || ENDLESS), 2 * (y || ENDLESS), 64, 64),
  box: (x, y, z) => new THREE.BoxGeometry(2 * x, 2 * y, 2 * z),
  sphere: (radius) => new THREE.SphereGeometry(radius, 32, 16),
  ellipsoid: (x, y, z) => new THREE.SphereGeometry(1, 32, 16).scale(x, y, z),
  cylinder: (radius, half) => new THREE.CylinderGeometry(radius, radius, 2 * half, 32).rotateX(Math.PI / 2),
  capsule: (radius, half) => capsuleGeometry(radius, half).rotateX(Math.PI / 2),
};

// The camera travels with the robot, so only a pattern on the floor shows its speed.
function tiles({ width, height }) {
  const canvas = Object.assign(document.createElement("canvas"), { width: 256, height: 256 });
  const context = canvas.getContext("2d");
  context.fillStyle = "#fff";
  context.fillRect(0, 0, 256, 256);
  context.fillStyle = "#e2e2e2";
  context.fillRect(0, 0, 128, 128);
  context.fillRect(128, 128, 128, 128);
  const texture = new THREE.CanvasTexture(canvas);
  texture.wrapS = texture.wrapT = THREE.RepeatWrapping;
  texture.repeat.set(width / (2 * TILE), height / (2 * TILE));
  texture.anisotropy = 8;
  return texture;
}

function place(object, [x, y, z, qw, qx, qy, qz]) {
  object.position.set(x, y, z);
  object.quaternion.set(qx, qy, qz, qw).normalize();
}

function addParts() {
  const parts = scene.parts.map((name) => viewer.scene_tree.find(["model", name]).object);
  const meshes = new Map(Object.entries(scene.meshes).map(([key, mesh]) => [key, meshGeometry(mesh)]));
  for (const { part, pose, rgba, shape, size, mesh } of scene.geoms) {
    const isFloor = shape === "plane";
    const geometry = shape === "mesh" ? meshes.get(mesh) : PRIMITIVES[shape](...size);
    const material = new THREE.MeshPhongMaterial({
      color: new THREE.Color(...rgba.slice(0, 3)),
      opacity: rgba[3],
      transparent: rgba[3] < 1,
      flatShading: shape === "mesh",
      side: shape === "mesh" ? THREE.DoubleSide : THREE.FrontSide,
      map: isFloor ? tiles(geometry.parameters) : null,
      specular: isFloor ? 0x000000 : 0x222222,
    });
    const object = new THREE.Mesh(geometry, material);
    object.castShadow = !isFloor;
    object.receiveShadow = part === 0 && (isFloor || shape !== "mesh");
    object.userData.isFloor = isFloor;
    place(object, pose);
    parts[part].add(object);
  }
  return parts;
}

function addSun() {
  for (const name of ["Grid", "Axes", "Lights"]) viewer.delete_path([name]);
  for (const name of ["top_color", "bottom_color"]) viewer.set_property(["Background"], name, SKY);
  viewer.set_object(["Lights", "Sky"], new THREE.HemisphereLight(0xffffff, 0x808080, 0.72));
  viewer.scene_tree.find(["Lights", "Sky", "<object>"]).object.position.set(0, 0, 1);
  const sun = new THREE.DirectionalLight(0xffffff, 0.5);
  sun.castShadow = true;
  sun.shadow.mapSize.set(1024, 1024);
  viewer.set_object(["Lights", "Sun"], sun);
  viewer.scene.add(sun.target);
  return sun;
}

// The box around all that can move, or around the scenery if nothing can. It is in three.js's world, with y up.
function subject() {
  viewer.scene.updateMatrixWorld();
  const box = new THREE.Box3();
  for (const candidates of [parts.slice(1), parts]) {
    for (const object of candidates.flatMap((part) => part.children)) {
      if (!object.userData.isFloor) box.expandByObject(object);
    }
    if (!box.isEmpty()) break;
  }
  // A pendulum that hangs now may stand later.
  for (const part of scene.spinning.map((index) => parts[index])) {
    const own = new THREE.Box3().setFromObject(part);
    const twice = part.getWorldPosition(new THREE.Vector3()).multiplyScalar(2);
    if (!own.isEmpty()) box.expandByPoint(twice.clone().sub(own.min)).expandByPoint(twice.sub(own.max));
  }
  return box.isEmpty() ? box.set(new THREE.Vector3(-1, -1, -1), new THREE.Vector3(1, 1, 1)) : box;
}

// Frames the subject, and returns a function that carries camera and sun along without undoing the user's orbiting.
function aimCamera() {
  const box = subject();
  const { center, radius } = box.getBoundingSphere(new THREE.Sphere());
  const { camera, controls } = viewer;
  Object.assign(camera, { fov: FIELD_OF_VIEW, near: radius / 20, far: 200 * radius });
  controls.target.copy(center);
  // What is long and low can fill the width of the window.
  const size = box.getSize(new THREE.Vector3());
  const distance = Math.min(4.6 * radius, Math.max(5.5 * size.y, 5.5 * size.z, (4.6 * radius) / camera.aspect));
  camera.position.set(0.5, 0.3, 1).setLength(distance).add(center);
  const coarser = 2 ** Math.floor(Math.log2(Math.max(radius / 2, 1)));
  for (const { material } of parts[0].children) material?.map?.repeat.divideScalar(coarser);
  viewer.scene.fog = new THREE.Fog(new THREE.Color(...SKY), 10 * radius, 60 * radius);
  const reach = 3 * radius;
  Object.assign(sun.shadow.camera, { left: -reach, right: reach, bottom: -reach, top: reach, near: 0, far: 10 * reach });
  sun.shadow.camera.updateProjectionMatrix();

  const followed = () => parts[scene.followed].getWorldPosition(new THREE.Vector3());
  const previous = followed();
  const travel = () => {
    const step = followed().sub(previous);
    for (const point of [previous, center, camera.position, controls.target]) point.add(step);
    viewer.scene.worldToLocal(sun.target.position.copy(center));
    sun.position.set(0.6, -0.5, 1.5).multiplyScalar(reach).add(sun.target.position);
  };
  return { radius, travel };
}

// Each row is a point and a direction. With a `length` the arrow ends just short of the point; without, it starts there.
function drawArrows(group, rows, color, length) {
  while (group.children.length < rows.length) {
    const material = new THREE.MeshPhongMaterial({ color, depthTest: Boolean(length), transparent: !length });
    const tip = length ? -0.25 : 1;
    const head = new THREE.ConeGeometry(0.08, 0.22, 24).translate(0, tip - 0.11, 0);
    const shaft = new THREE.CylinderGeometry(0.03, 0.03, 0.78, 16).translate(0, tip - 0.61, 0);
    group.add(new THREE.Group().add(new THREE.Mesh(head, material), new THREE.Mesh(shaft, material)));
  }
  group.children.forEach((arrow, index) => {
    arrow.visible = index < rows.length;
    if (!arrow.visible) return;
    arrow.position.fromArray(rows[index]);
    const direction = new THREE.Vector3().fromArray(rows[index], 3);
    arrow.scale.setScalar(length ?? direction.length());
    arrow.quaternion.setFromUnitVectors(new THREE.Vector3(0, 1, 0), direction.normalize());
  });
}

// Poses the model as in `first`, and from then on annotates every picture with the frame that `current` returns.
function start(first, current) {
  first.poses.forEach((pose, index) => place(parts[index], pose));
  const { radius, travel } = aimCamera();
  const render = viewer.render.bind(viewer);
  viewer.render = () => {
    const frame = current();
    travel();
    drawArrows(forces, frame.forces, 0xd62728, 0.8 * radius);
    drawArrows(arrows, frame.arrows, 0xc2185b);
    caption.textContent = `${frame.time.toFixed(2)} s  ${frame.caption}`.trim();
    render();
  };
  viewer.set_dirty();
}

function replay() {
  const { animator } = viewer;
  const times = frames.map((frame) => frame.time - frames[0].time);
  start(frames[0], () => frames[Math.max(0, times.findLastIndex((time) => time <= animator.time + 1e-6))]);
  const clips = scene.parts.map((name, index) => {
    const poses = frames.map((frame) => frame.poses[index]);
    const positions = poses.flatMap((pose) => pose.slice(0, 3));
    const quaternions = poses.flatMap(([, , , w, x, y, z]) => [x, y, z, w]);
    const tracks = [
      { name: ".position", type: "vector3", times, values: positions },
      { name: ".quaternion", type: "quaternion", times, values: quaternions },
    ];
    return { path: ["model", name], clip: { name: "replay", fps: 1, tracks } };
  });
  viewer.set_animation(clips, { play: frames.length > 1, repetitions: Infinity });
  // An address that ends in #t=2.5 opens paused at that time.
  const seek = () => {
    const time = parseFloat(new URLSearchParams(location.hash.slice(1)).get("t")) - frames[0].time;
    if (Number.isNaN(time)) return;
    animator.pause();
    animator.time_scrubber.setValue(time);
  };
  addEventListener("hashchange", seek);
  seek();
  viewer.scene_tree.folder.close();
}

function watch() {
  let latest;
  const source = new EventSource("frames");
  source.onmessage = ({ data }) => {
    const isFirst = !latest;
    latest = JSON.parse(data);
    if (isFirst) start(latest, () => latest);
    showControls(latest.controls);
    latest.poses.forEach((pose, index) => place(parts[index], pose));
    viewer.set_dirty();
  };
  source.onerror = () => {
    source.close();
    panel.disabled = true;
    if (latest) latest.caption += "  (ended)";
    else caption.textContent = "The simulation has ended";
    viewer.set_dirty();
  };
}

document.title = `${scene.title} - robodiff`;
const viewer = new MeshCat.Viewer(document.getElementById("pane"));
viewer.gui.close(); // open, it covers a third of a small window
caption.textContent = "Waiting for the first frame";
const parts = addParts();
const sun = addSun();
const [forces, arrows] = ["forces", "arrows"].map((name) => viewer.scene_tree.find([name]).object);
if (frames) replay();
else watch();
