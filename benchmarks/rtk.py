"""RTK's cone-beam projectors and FDK, in gpurecon's geometry, for one channel."""

from typing import Any

import itk
import numpy as np
from itk import RTK

import gpurecon as gr

IMAGE = itk.Image[itk.F, 3]


def itk_image(values: np.ndarray, spacing: tuple[float, ...], shift: tuple[float, ...] = (0, 0, 0)) -> Any:
    """Centred on `shift`. ITK counts axes in the reverse of NumPy's order."""
    image = itk.image_from_array(np.ascontiguousarray(values, np.float32))
    image.SetSpacing(spacing)
    image.SetOrigin(
        [
            by - step * (size - 1) / 2
            for size, step, by in zip(values.shape[::-1], spacing, shift, strict=True)
        ]
    )
    return image


class Rtk:
    def __init__(self, cone: gr.ConeBeam, grid: gr.Grid) -> None:
        self.cone, self.grid = cone, grid.fitted_to(cone)
        self.geometry = RTK.ThreeDCircularProjectionGeometry.New()
        turn = np.exp(-1j * np.radians(cone.roll_deg))
        for angle, height in zip(cone.angles_deg, cone.view_heights, strict=True):
            source = 1j * height * turn  # RTK's offsets lie along its rolled detector's axes
            self.geometry.AddProjection(
                cone.source_to_axis, cone.source_to_detector, float(angle), cone.offset + source.real,
                cone.row_offset + source.imag, 0, cone.roll_deg, source.real, source.imag,
            )  # fmt: skip

    @classmethod
    def posed(cls, cone: gr.ConeBeam, grid: gr.Grid) -> "Rtk":
        """From the cone's vectors alone."""
        peer = cls(cone, grid)
        peer.geometry = RTK.ThreeDCircularProjectionGeometry.New()
        for source, middle, *steps in cone.vectors.reshape(-1, 4, 3)[..., [0, 2, 1]] * [1, 1, -1]:
            along_row, along_column = ((step / np.linalg.norm(step)).tolist() for step in steps)
            peer.geometry.AddProjection(source.tolist(), middle.tolist(), along_row, along_column)
        return peer

    def volume(self, values: np.ndarray | None = None) -> Any:
        grid = self.grid
        values = np.zeros((grid.slices, *grid.shape)) if values is None else values
        return itk_image(values.swapaxes(0, 1), (grid.pixel, grid.step, grid.pixel), (0, grid.height, 0))

    def views(self, values: np.ndarray | None = None) -> Any:
        cone = self.cone
        values = np.zeros((cone.rows, cone.views, cone.detectors)) if values is None else values
        return itk_image(values.swapaxes(0, 1), (cone.pitch, cone.row_pitch, 1))

    def _run(self, kind: Any, empty: Any, given: Any) -> np.ndarray:
        stage = kind.New()
        stage.SetInput(0, empty)
        stage.SetInput(1, given)
        stage.SetGeometry(self.geometry)
        stage.Update()
        return itk.array_from_image(stage.GetOutput()).swapaxes(0, 1)

    def project(self, volume: np.ndarray) -> np.ndarray:
        return self._run(
            RTK.JosephForwardProjectionImageFilter[IMAGE, IMAGE], self.views(), self.volume(volume)
        )

    def back_project(self, views: np.ndarray) -> np.ndarray:
        """Voxel-driven, RTK's fastest. It is not the adjoint of `project`."""
        return self._run(RTK.BackProjectionImageFilter[IMAGE, IMAGE], self.volume(), self.views(views))

    def fdk(self, views: np.ndarray) -> np.ndarray:
        return self._run(RTK.FDKConeBeamReconstructionFilter[IMAGE], self.volume(), self.views(views))

    def one_step(
        self, counts: np.ndarray, spectra: np.ndarray, attenuation: np.ndarray, weights: np.ndarray,
        start: np.ndarray,
    ) -> np.ndarray:  # fmt: skip
        """Mechlem's method, from (rows, bins, views, cells) to maps shaped like `start`.

        spectra: (bins, energies), the counts in air. attenuation: (materials, energies), in 1/mm for a unit.
        """

        def vectors(values: np.ndarray, like: Any) -> Any:
            image = itk.Image[itk.Vector[itk.F, values.shape[1]], 3].New()
            image.SetRegions(like.GetLargestPossibleRegion())
            image.SetSpacing(like.GetSpacing())
            image.SetOrigin(like.GetOrigin())
            image.Allocate()
            itk.array_view_from_image(image)[...] = values.transpose(2, 0, 3, 1)
            return image

        maps, measured = vectors(start, self.volume()), vectors(counts, self.views())
        stage = RTK.MechlemOneStepSpectralReconstructionFilter[type(maps), type(measured), IMAGE].New()
        beam = np.ones((self.cone.rows, self.cone.detectors, spectra.shape[1]), np.float32)
        stage.SetInputMaterialVolumes(maps)
        stage.SetInputMeasuredProjections(measured)
        stage.SetInputIncidentSpectrum(itk.image_from_array(beam))
        stage.SetBinnedDetectorResponse(itk.vnl_matrix_from_array(np.ascontiguousarray(spectra, np.float32)))
        stage.SetMaterialAttenuations(
            itk.vnl_matrix_from_array(np.ascontiguousarray(attenuation.T, np.float32))
        )
        stage.SetGeometry(self.geometry)
        stage.SetNumberOfIterations(50)
        stage.SetNumberOfSubsets(4)
        stage.SetResetNesterovEvery(40)  # without it the subsets make the iteration diverge
        stage.SetRegularizationRadius([1, 1, 1])
        stage.SetRegularizationWeights(weights.tolist())
        stage.Update()
        return itk.array_from_image(stage.GetOutput()).transpose(1, 3, 0, 2)
