"""The predictor's metrics."""

from prometheus_client import Counter, Gauge, Histogram

PRESENT_USERS = Gauge("fogcache_predictor_present_users", "Users whose demand is predicted.")
KNOWN_CONTENTS = Gauge("fogcache_predictor_known_contents", "Contents with features and a count.")
BACKLOG = Gauge("fogcache_predictor_queued_jobs", "Training jobs that no learner has finished.")
LOSS = Counter("fogcache_predictor_loss_total", "Logistic loss, summed over all samples.")
SAMPLES = Counter("fogcache_predictor_samples_total", "Samples that the loss is summed over.")
JOBS = Counter("fogcache_predictor_jobs_total", "Training jobs queued at the loss threshold.")
UPLOADS = Counter("fogcache_predictor_uploads_total", "Models taken from devices.")
DURATION = Histogram(
    "fogcache_predictor_duration_seconds",
    "Time to learn from and score one batch of requests.",
    buckets=(0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1),
)

FORECAST_ERROR = Gauge(
    "fogcache_planner_forecast_error", "Squared error on the last slot's profile."
)
PLAN_SERIAL = Gauge("fogcache_planner_slots", "Slots planned, over all restarts.")
PLAN_FAILURES = Counter("fogcache_planner_failures_total", "Slots that gave no plan.")
UNPLANNED = Counter(
    "fogcache_planner_dropped_requests_total", "Requests that a full slot left out."
)
PLAN_DURATION = Histogram("fogcache_planner_duration_seconds", "Time for one planning step.")
DROPPED_USERS = Counter("fogcache_predictor_dropped_users_total", "Stored users over the limit.")
