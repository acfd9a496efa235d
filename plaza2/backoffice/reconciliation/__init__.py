"""Comparing a session's own trades with every witness that the database has."""

from plaza2.backoffice.reconciliation.reconciling import reconcile
from plaza2.backoffice.reconciliation.result import Discrepancy, Reconciliation

__all__ = ["Discrepancy", "Reconciliation", "reconcile"]
