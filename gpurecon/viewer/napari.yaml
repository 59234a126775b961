name: gpurecon
display_name: gpurecon
contributions:
  commands:
    - id: gpurecon.reader
      title: Open a scan, an image or a volume
      python_name: gpurecon.viewer.reader:get_reader
    - id: gpurecon.panel
      title: Reconstruct
      python_name: gpurecon.viewer.panel:Panel
  readers:
    - command: gpurecon.reader
      accepts_directories: true
      filename_patterns:
        - "*.h5"
        - "*.hdf5"
        - "*.hdf"
        - "*.nxs"
        - "*.nx"
        - "*.mat"
        - "*.npz"
        - "*.toml"
        - "*.zarr"
        - "*.nii"
        - "*.nii.gz"
        - "*.tif"
        - "*.tiff"
        - "*.xtekct"
        - "*.pca"
        - "*.log"
        - "*.txt"
  widgets:
    - command: gpurecon.panel
      display_name: Reconstruct
