"""A trial that the data cannot support, and what the warnings say about it.

The Stanford heart transplant data (Crowley and Hu 1977, as shipped with lifelines) follow 103 real patients.
Nearly all who lived long enough got a transplant, so a handful must stand in for everyone under "never".
"""

import textwrap
import warnings
from pathlib import Path

from lifelines.datasets import load_stanford_heart_transplants
from sklearn.pipeline import make_pipeline

import skttemu as st

heart = load_stanford_heart_transplants()
trial = make_pipeline(
    st.CloneCensorTransformer(
        grace_period=30, period_length=15, horizon=360, sustained=False, treatment_col="transplant"
    ),
    st.IPCWeighter("age + year + surgery"),
    st.PooledLogitHazard(df=2),
)

warnings.simplefilter("ignore", st.SkttemuWarning)  # they are printed below, from warnings_
for title, truncate in [("Untruncated weights", None), ("Weights truncated at their 95th percentile", 0.95)]:
    result = st.Bootstrap(trial.set_params(ipcweighter__truncate=truncate), n_resamples=200, random_state=0).fit(heart)
    print(f"\n{title}: transplant within 30 days against never, at 360 days")
    print(result.summary()[["measure", "term", "estimate", "ci_lower", "ci_upper"]].round(2).to_string(index=False))
    if truncate is None:
        for message in result.warnings_:
            print("\n" + textwrap.fill(f"Warning: {message}", 110))
        Path("output").mkdir(exist_ok=True)
        st.plot_weights(result).figure.savefig("output/stanford_weights.png", dpi=150)
