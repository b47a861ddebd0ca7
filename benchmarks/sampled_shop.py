"""A small Django shop: the ORM on SQLite in memory, inherited templates, forms and the usual middleware."""

import random
from wsgiref.util import setup_testing_defaults

import django
from django import forms, template
from django.conf import settings
from django.core.handlers.wsgi import WSGIHandler
from django.db import connection, models
from django.db.models import Avg, Count, Q
from django.http import JsonResponse
from django.template.loader import render_to_string
from django.urls import path
from django.views import generic

SEEN_FRAME = "get_response"  # in every profile of it
CATEGORIES, PRODUCTS = 8, 200
WORDS = ["red", "steel", "kettle", "oak", "table", "wool", "coat", "glass", "lamp", "linen"]
TEMPLATES = {
    "base": """{% load i18n %}<title>{% block title %}{% translate "Home" %}{% endblock %}</title>
        {% block body %}{% block content %}{% endblock %}{% endblock %}""",
    "page": """{% extends "base" %}{% block body %}{% include "menu" %}{{ block.super }}{% endblock %}""",
    "menu": """{% for one in categories %}<a href="{% url 'category' one.pk %}">{{ one.name|title }}</a>{% endfor %}""",
    "card": """{% with reviews=product.reviews.all %}<a href="{% url 'product' product.pk %}">{{ product.name }}</a>
        {{ product.price|price|floatformat:"2g" }} {{ product.category.name|slugify }}
        {% if reviews %}{% for review in reviews|slice:":2" %}{% include "review" %}{% endfor %}{% endif %}
        {% endwith %}""",
    "review": """{{ review.written|date:"j F Y" }}, {{ review.written|timesince }}: {{ review.stars }}
        star{{ review.stars|pluralize }} {{ review.text|truncatewords:8|urlize|linebreaks }}""",
    "list": """{% extends "page" %}{% block content %}{% for product in object_list %}{% include "card" %}{% endfor %}
        {{ page_obj.number }} of {{ paginator.num_pages }}{% endblock %}""",
    "product": """{% extends "page" %}{% block title %}{{ product.name }}{% endblock %}
        {% block content %}{% include "card" %}{% csrf_token %}{{ form }}
        {% for product in product.category.products.all|slice:":2" %}{% include "card" %}{% endfor %}{% endblock %}""",
}
LOADERS = [("django.template.loaders.cached.Loader", [("django.template.loaders.locmem.Loader", TEMPLATES)])]

settings.configure(
    SECRET_KEY="a benchmark's",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.contenttypes", "django.contrib.auth", "django.contrib.messages"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    SESSION_ENGINE="django.contrib.sessions.backends.signed_cookies",
    MIDDLEWARE=[
        "django.middleware.security.SecurityMiddleware",
        "django.middleware.gzip.GZipMiddleware",
        "django.contrib.sessions.middleware.SessionMiddleware",
        "django.middleware.http.ConditionalGetMiddleware",
        "django.middleware.locale.LocaleMiddleware",
        "django.middleware.common.CommonMiddleware",
        "django.middleware.csrf.CsrfViewMiddleware",
        "django.contrib.auth.middleware.AuthenticationMiddleware",
        "django.contrib.messages.middleware.MessageMiddleware",
        "django.middleware.clickjacking.XFrameOptionsMiddleware",
    ],
    TEMPLATES=[
        {
            "BACKEND": "django.template.backends.django.DjangoTemplates",
            "OPTIONS": {"loaders": LOADERS, "builtins": [__name__]},
        }
    ],
)
django.setup()
register, probes = template.Library(), []


@register.filter
def price(value):
    for probe in probes:
        probe()
    return value


def probed_query(execute, *arguments):
    for probe in probes:
        probe()
    return execute(*arguments)


class Model(models.Model):
    id = models.AutoField(primary_key=True)

    class Meta:
        abstract, app_label, ordering = True, "auth", ("id",)  # relations need an installed application's label


class Category(Model):
    name = models.CharField(max_length=40)

    def __str__(self):
        return self.name


class Product(Model):
    name = models.CharField(max_length=80)
    price = models.DecimalField(max_digits=8, decimal_places=2)
    category = models.ForeignKey(Category, models.CASCADE, related_name="products")


class Review(Model):
    product = models.ForeignKey(Product, models.CASCADE, related_name="reviews")
    stars = models.IntegerField(choices=[(stars, "*" * stars) for stars in range(1, 6)])
    text = models.TextField()
    written = models.DateTimeField(auto_now_add=True)


class ProductForm(forms.ModelForm):
    class Meta:
        model, fields = Product, ("name", "price", "category")


class Listing(generic.ListView):
    template_name, paginate_by = "list", 3

    def get_queryset(self):
        if "pk" in self.kwargs:
            return Product.objects.filter(category=self.kwargs["pk"]).prefetch_related("reviews")
        word = self.request.GET["q"]
        found = Product.objects.filter(Q(name__icontains=word) | Q(category__name=word))
        return found.select_related("category").order_by("-price")

    def get_context_data(self):
        return super().get_context_data(categories=Category.objects.all())


class Detail(generic.DetailView):
    model, template_name = Product, "product"

    def get_context_data(self, **context):
        self.request.session["seen"] = self.object.pk
        form = ProductForm(self.request.GET or None, instance=self.object)
        return super().get_context_data(categories=Category.objects.all(), form=form, **context)


def ratings(request, pk):
    rated = Product.objects.filter(category=pk).annotate(stars=Avg("reviews__stars"), votes=Count("reviews"))
    best = rated.order_by("-stars")[:5]
    card = render_to_string("card", {"product": best[0]})
    return JsonResponse({"best": list(best.values("name", "price", "stars", "votes")), "card": card})


urlpatterns = [
    path("category/<int:pk>", Listing.as_view(), name="category"),
    path("search", Listing.as_view()),
    path("product/<int:pk>", Detail.as_view(), name="product"),
    path("api/ratings/<int:pk>", ratings),
]


def request(chance):
    """A visitor's path, query and language."""
    category, product, word = chance.randint(1, CATEGORIES), chance.randint(1, PRODUCTS), chance.choice(WORDS)
    pages = [
        (f"/category/{category}", f"page={chance.randint(1, 5)}"),
        ("/search", f"q={word}"),
        (f"/product/{product}", chance.choice(["", f"name={word}&price=dear&category={category}"])),
        (f"/api/ratings/{category}", ""),
    ]
    return *chance.choice(pages), chance.choice(["en", "en", "de", "fr"])


def fill():
    chance = random.Random(0)
    with connection.schema_editor() as editor:
        for model in (Category, Product, Review):
            editor.create_model(model)
    Category.objects.bulk_create(Category(name=word) for word in WORDS[:CATEGORIES])
    Product.objects.bulk_create(
        Product(name=" ".join(chance.sample(WORDS, 3)), price=chance.randint(1, 5000), category_id=at % CATEGORIES + 1)
        for at in range(PRODUCTS)
    )
    Review.objects.bulk_create(
        Review(
            product_id=chance.randint(1, PRODUCTS), stars=chance.randint(1, 5), text=" ".join(chance.sample(WORDS, 9))
        )
        for _ in range(3 * PRODUCTS)
    )


def start(probe=None):
    """Gives the function that serves a `request`. `probe` is called at each query and each price."""
    fill()
    application = WSGIHandler()
    if probe:
        probes.append(probe)
        connection.execute_wrappers.append(probed_query)

    def serve(asked):
        environ = dict(zip(("PATH_INFO", "QUERY_STRING", "HTTP_ACCEPT_LANGUAGE"), asked, strict=True))
        setup_testing_defaults(environ)
        response = application(environ | {"HTTP_ACCEPT_ENCODING": "gzip"}, lambda *_: None)
        response.close()
        if response.status_code != 200:
            raise RuntimeError(f"{asked} gave {response.status_code}")

    return serve
