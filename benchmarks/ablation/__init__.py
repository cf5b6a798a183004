"""What each mechanism of the estimator is worth: python -m benchmarks.ablation [MECHANISM...]"""
