"""What a change of tariff is worth to a consumer, exactly."""

from econzoo.functionals.welfare.variation import (
    compensating_variation,
    equivalent_variation,
    quantity_demanded,
)

__all__ = ["compensating_variation", "equivalent_variation", "quantity_demanded"]
