"""The modules that an earlier manual or pickle names and that have moved since."""

# old module → the public names that it held
OLD_PATHS = {
    "nhsurv.analysis.bayes": ("Posterior", "posterior"),
    "nhsurv.analysis.comparison": ("Comparison", "compare"),
    "nhsurv.analysis.hypotheses": ("LikelihoodRatioTest", "lr_test", "profile_interval"),
    "nhsurv.analysis.resampling": ("Bootstrap", "bootstrap"),
    "nhsurv.analysis.study": ("Study", "simulation_study"),
    "nhsurv.data.life_table": ("LifeTable",),
    "nhsurv.hosts.prediction": ("Prediction",),
}
