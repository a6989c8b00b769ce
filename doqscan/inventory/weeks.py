"""The week that a moment belongs to."""

from datetime import UTC, date, datetime, timedelta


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
