from lfgibbs_ray.cli.main import main

main()
