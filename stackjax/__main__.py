from stackjax.cli import launch

launch()
