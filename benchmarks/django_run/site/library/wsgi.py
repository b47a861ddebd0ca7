"""A small lending library, whose CPU goes almost entirely into Django."""

import django
from django.conf import settings
from django.core.handlers.wsgi import WSGIHandler

LIST = """<table>{% for book in books %}<tr class="{% cycle 'odd' 'even' %}">
<td><a href="{% url 'book' book.pk %}">{{ book.title|title|truncatechars:30 }}</a></td>
<td>{{ book.price|floatformat:2 }}</td><td>{{ book.added|date:"j F Y" }}</td></tr>{% endfor %}</table>"""
BOOK = """<h1 id="{{ book.title|slugify }}">{{ book.title }}</h1>{{ book.summary|striptags|urlize|linebreaks }}"""

settings.configure(
    SECRET_KEY="only for a benchmark",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF="library.views",
    INSTALLED_APPS=["library"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.middleware.gzip.GZipMiddleware",
        "django.middleware.locale.LocaleMiddleware",
        "django.middleware.common.CommonMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {
                "loaders": [
                    (
                        "django.template.loaders.cached.Loader",
                        [("django.template.loaders.locmem.Loader", {"list": LIST, "book": BOOK})],
                    )
                ]
            },
        }
    ],
)
django.setup()
application = WSGIHandler()
