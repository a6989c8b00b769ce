"""The lab's two web pages, and the hosts that serve them. Each name has an address of its own."""

from typing import NamedTuple

from doqscan.lab.hosts import Certificate, Host

SIMPLE, COMPLEX = "simple.example.test", "complex.example.test"
HTTPS_PORT = 443


class Resource(NamedTuple):
    content_type: str
    body: str  # {name} stands for https://name.complex.example.test


def _page(title: str, head: str = "", body: str = "") -> Resource:
    # The empty icon keeps the browser from asking for one.
    start = f'<!doctype html><meta charset="utf-8"><title>{title}</title><link rel="icon" href="data:,">'
    return Resource("text/html", f"{start}{head}<h1>{title}</h1>{body}")


def _script(*sources: str) -> Resource:
    """Adds scripts and images to the page, which the browser could not have found earlier."""
    tags = (("script" if source.endswith(".js") else "img", source) for source in sources)
    add = 'document.head.appendChild(document.createElement("{}")).src = "{}";'
    return Resource("text/javascript", "\n".join(add.format(*tag) for tag in tags))


_PICTURE = Resource(
    "image/svg+xml", '<svg xmlns="http://www.w3.org/2000/svg" width="80" height="80"><circle r="80"/></svg>'
)
# The complex page names five hosts. What comes from those names four more, and those the last two.
_PARTS = {
    "style": ("/page.css", Resource("text/css", '@import "{theme}/theme.css";')),
    "app": ("/app.js", _script("{widgets}/widgets.js", "{avatars}/user.svg")),
    "tags": ("/tags.js", _script("{ads}/ads.js")),
    "logo": ("/logo.svg", _PICTURE),
    "photos": ("/photo.svg", _PICTURE),
    "theme": ("/theme.css", Resource("text/css", "h1 {{ color: navy }}")),
    "widgets": ("/widgets.js", _script("{maps}/map.svg")),
    "avatars": ("/user.svg", _PICTURE),
    "ads": ("/ads.js", _script("{banners}/banner.svg")),
    "maps": ("/map.svg", _PICTURE),
    "banners": ("/banner.svg", _PICTURE),
}
_RESOURCES = {
    SIMPLE: ("/", _page("A simple page")),
    COMPLEX: (
        "/",
        _page(
            "A complex page",
            '<script async src="{app}/app.js"></script><script async src="{tags}/tags.js"></script>'
            '<link rel="stylesheet" href="{style}/page.css">',
            '<img src="{logo}/logo.svg"><img src="{photos}/photo.svg">',
        ),
    ),
    **{f"{label}.{COMPLEX}": part for label, part in _PARTS.items()},
}

# Outside the population's network, so that no scan of it finds them.
ADDRESSES = {name: f"127.58.0.{number}" for number, name in enumerate(_RESOURCES, 1)}
SITES = [
    Host(ip, "site", ports=(), protocols=frozenset({"doh"}), certificate=Certificate.of(name))
    for name, ip in ADDRESSES.items()
]


def resource(host: Host, path: str) -> Resource | None:
    """What one of SITES has at this path."""
    own_path, found = _RESOURCES[host.certificate.common_name]
    port = "" if host.doh_port == HTTPS_PORT else f":{host.doh_port}"
    origins = {label: f"https://{label}.{COMPLEX}{port}" for label in _PARTS}
    return found._replace(body=found.body.format_map(origins)) if path == own_path else None
