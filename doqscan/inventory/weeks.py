"""The week that a moment belongs to."""

from datetime import UTC, date, datetime, timedelta

from blocklists.errors import InputError


def week_of(moment: date) -> date:
    """The Monday of the ISO week in UTC. A time without a zone is taken as UTC."""
    if isinstance(moment, datetime):
        moment = in_utc(moment).date()
    return moment - timedelta(days=moment.weekday())


def in_utc(moment: date) -> datetime:
    """A date becomes its midnight."""
    if not isinstance(moment, datetime):
        return datetime(moment.year, moment.month, moment.day, tzinfo=UTC)
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def parse_day(given: date | str) -> date:
    """The day in UTC of a date, a time or an ISO week."""
    try:
        return in_utc(given if isinstance(given, date) else datetime.fromisoformat(given.strip())).date()
    except (ValueError, OverflowError):
        raise InputError(f"{given!r} is not a date such as 2026-01-05 or a week such as 2026-W02") from None
