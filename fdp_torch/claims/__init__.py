"""Trade-off curves and conversions between them."""

from fdp_torch.claims.accountant import AccountantClaim
from fdp_torch.claims.base import Claim
from fdp_torch.claims.concentrated import ConcentratedDP
from fdp_torch.claims.custom import FunctionClaim, TableClaim
from fdp_torch.claims.families import ApproxDP, GaussianDP, LaplaceDP

__all__ = [
    "AccountantClaim",
    "ApproxDP",
    "Claim",
    "ConcentratedDP",
    "FunctionClaim",
    "GaussianDP",
    "LaplaceDP",
    "TableClaim",
]
