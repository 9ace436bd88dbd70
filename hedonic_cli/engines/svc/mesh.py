"""A triangular mesh over a market, and the finite-element matrices of Lindgren, Rue and Lindström (2011) on it.

The nodes come from nested lattices of equilateral triangles, each twice as coarse as the one before. Each lattice is
kept for two cells around the sales. So every sale lies in one of the finest triangles, water and empty land cost few
nodes, and the mesh ends at least the market's own extent beyond the sales, where its edge distorts little.

    ψ_i    the function that is 1 at node i, 0 at every other, and linear on each triangle
    C_i  = ∫ ψ_i                 the lumped mass: a third of the area of the triangles at node i
    G_ij = ∫ ∇ψ_i · ∇ψ_j         the stiffness
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import Delaunay

from hedonic_cli.engines.geometry import distinct_sites, width

# The lattice's two steps, as rows. They are very slightly off equilateral, so that no four nodes lie on one circle and
# the nodes alone, which are what is saved, decide the triangles.
STEPS = np.array([[1.0, 0.0], [0.5007, 0.8663]])
RINGS = 2  # of cells, around one that holds a sale
COARSENING = 1.02  # the least factor by which the spacing grows when a mesh has too many nodes
FINEST_SHARE = 0.25  # the spacing starts from this share of width / √nodes
FLAT_AREA = 1e-6  # of the squared spacing: rounding can leave a triangle with no area along the mesh's edge


@dataclass(frozen=True)
class Location:
    """Where some points are on a mesh. A field's value at each is `weights` times its values at `corners`."""

    corners: np.ndarray  # (points, 3) nodes
    weights: np.ndarray  # (points, 3) ψ of each corner; zeros for a point off the mesh


@dataclass(frozen=True)
class Mesh:
    """The Delaunay triangulation of some nodes."""

    origin: np.ndarray  # (2,)
    nodes: np.ndarray  # (m, 2), from the origin
    spacing: float  # the side of the finest triangles

    @classmethod
    def around(cls, xy: np.ndarray, most_nodes: int) -> "Mesh":
        """About the finest mesh around these points that has no more than so many nodes."""
        sites, _, _ = distinct_sites(xy)
        origin = sites.min(axis=0)
        spacing = FINEST_SHARE * width(sites) / np.sqrt(most_nodes)
        while True:
            nodes = _nested_lattices(sites - origin, spacing)
            if len(nodes) <= most_nodes:
                return cls(origin=origin, nodes=nodes, spacing=float(spacing))
            spacing *= max(COARSENING, np.sqrt(len(nodes) / most_nodes))

    @cached_property
    def _triangulation(self) -> Delaunay:
        triangulation = Delaunay(self.nodes)
        triangulation.find_simplex(self.nodes[:1])  # it fills a cache, which threads must not do at once
        return triangulation

    @cached_property
    def _sides(self) -> np.ndarray:
        """For each triangle, the side opposite each corner as a vector, (triangles, 3, 2)."""
        corners = self.nodes[self._triangulation.simplices]
        return np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)

    @cached_property
    def _areas(self) -> np.ndarray:
        """Each triangle's area; exactly zero for a flat one."""
        areas = np.abs(np.linalg.det(self._sides[:, :2])) / 2
        return np.where(areas > FLAT_AREA * self.spacing**2, areas, 0)

    def mass(self) -> np.ndarray:
        """C, (m,)."""
        return np.bincount(self._triangulation.simplices.ravel(), np.repeat(self._areas / 3, 3), len(self.nodes))

    def stiffness(self) -> sparse.csr_array:
        """G, (m, m). It has an entry, if only a zero, for every two corners of a triangle."""
        real = self._areas > 0
        triangles = self._triangulation.simplices[real]
        sides = self._sides[real]
        entries = sides @ sides.transpose(0, 2, 1) / (4 * self._areas[real, None, None])
        rows = np.repeat(triangles, 3, axis=1).ravel()
        columns = np.tile(triangles, 3).ravel()
        return sparse.csr_array((entries.ravel(), (rows, columns)), shape=(len(self.nodes), len(self.nodes)))

    def locate(self, xy: np.ndarray) -> Location:
        """The triangle of each of these points, (points, 2)."""
        points = xy - self.origin
        triangle = self._triangulation.find_simplex(points)
        on_mesh = (triangle >= 0) & (self._areas[triangle] > 0)
        triangle = np.where(on_mesh, triangle, self._areas.argmax())
        affine = self._triangulation.transform[triangle]  # a matrix on top of the triangle's last corner
        first_two = np.einsum("nij,nj->ni", affine[:, :2], points - affine[:, 2])
        weights = np.column_stack([first_two, 1 - first_two.sum(axis=1)])
        return Location(corners=self._triangulation.simplices[triangle], weights=weights * on_mesh[:, None])


def _nested_lattices(sites: np.ndarray, spacing: float) -> np.ndarray:
    """The nodes, (m, 2), for this finest spacing. A lattice point is held as the complex number of its two steps."""
    cells = np.unique(np.floor(sites @ np.linalg.inv(STEPS) / spacing) @ [1, 1j])
    reach = np.arange(-RINGS, RINGS + 2)  # from a cell's first corner
    around = (reach[:, None] + 1j * reach).ravel()
    extent = np.hypot(*np.ptp(sites, axis=0))
    lattices = []
    step = 1
    while True:
        lattices.append(step * np.unique(cells[:, None] + around))
        if RINGS * step * spacing * STEPS[1, 1] >= extent:
            break
        cells = np.unique(np.floor(cells.real / 2) + 1j * np.floor(cells.imag / 2))
        step *= 2
    nodes = np.unique(np.concatenate(lattices))
    return spacing * np.column_stack([nodes.real, nodes.imag]) @ STEPS
