from lowl_hpc._ext.covariance_baseline import fill_tiles as fill_tiles
