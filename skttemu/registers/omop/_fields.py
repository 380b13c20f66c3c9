"""The OMOP fields that are read, and the names that they get."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Fields:
    """One of our registers, and the OMOP fields behind its columns. Those in `optional` are read where they exist."""

    register: str
    required: dict[str, str]
    optional: dict[str, str] = field(default_factory=dict)


def _records(register: str, stem: str, date: str, **optional: str) -> Fields:
    origin = {
        "source": f"{stem}_source_value",
        "source_concept": f"{stem}_source_concept_id",
        "provenance": f"{stem}_type_concept_id",
    }
    return Fields(register, {"date": date, "code": f"{stem}_concept_id"}, optional | origin)


_RESULTS = {"value": "value_as_number", "result": "value_as_concept_id", "unit": "unit_concept_id"}
BIRTH_PARTS = ["year_of_birth", "month_of_birth", "day_of_birth"]

# If a register could come from two tables, the first that has rows gives it, and the other goes under its own name.
TABLES = {
    "person": Fields(
        "people",
        {"year_of_birth": "year_of_birth"},
        {
            **{name: name for name in [*BIRTH_PARTS[1:], "birth_datetime"]},
            "sex": "gender_concept_id",
            "race": "race_concept_id",
            "ethnicity": "ethnicity_concept_id",
        },
    ),
    "observation_period": Fields(
        "enrolment", {"start": "observation_period_start_date", "end": "observation_period_end_date"}
    ),
    "death": Fields("deaths", {"date": "death_date"}, {"code": "cause_concept_id", "source": "cause_source_value"}),
    "condition_occurrence": _records(
        "diagnoses", "condition", "condition_start_date", end="condition_end_date", status="condition_status_concept_id"
    ),
    "condition_era": _records("diagnoses", "condition", "condition_era_start_date", end="condition_era_end_date"),
    "drug_exposure": _records(
        "dispensings",
        "drug",
        "drug_exposure_start_date",
        end="drug_exposure_end_date",
        days_supply="days_supply",
        quantity="quantity",
        refills="refills",
        route="route_concept_id",
    ),
    "drug_era": _records("dispensings", "drug", "drug_era_start_date", end="drug_era_end_date"),
    "procedure_occurrence": _records(
        "procedures", "procedure", "procedure_date", end="procedure_end_date", modifier="modifier_concept_id"
    ),
    "visit_occurrence": _records("visits", "visit", "visit_start_date", end="visit_end_date"),
    "measurement": _records(
        "measurements",
        "measurement",
        "measurement_date",
        **_RESULTS,
        operator="operator_concept_id",
        range_low="range_low",
        range_high="range_high",
    ),
    "observation": _records(
        "observations",
        "observation",
        "observation_date",
        **_RESULTS,
        text="value_as_string",
        qualifier="qualifier_concept_id",
    ),
}
ALWAYS_READ = ["person", "observation_period", "death"]


def kind_of(name: str) -> str:
    """The argument of `read_register` that says how to read this field."""
    if name.endswith("_date"):
        return "dates"
    if name.endswith("_id"):
        return "id_columns"
    return "text" if name.endswith(("_source_value", "_as_string")) else "numbers"
