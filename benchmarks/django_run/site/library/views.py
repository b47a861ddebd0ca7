import datetime

from django import forms
from django.core import serializers
from django.db import connection, models
from django.http import HttpResponse, JsonResponse
from django.shortcuts import render
from django.urls import path

SUMMARY = "<p>A <b>long</b> story, told at www.example.com and in print.</p>\n\nIt ends well. " * 8


class Book(models.Model):
    title = models.CharField(max_length=80)
    summary = models.TextField()
    price = models.DecimalField(max_digits=6, decimal_places=2)
    added = models.DateField()


class BookForm(forms.ModelForm):
    class Meta:
        model = Book
        fields = "__all__"


def books(request):
    return render(request, "list", {"books": Book.objects.order_by("title")[:20]})


def book(request, number):
    return render(request, "book", {"book": Book.objects.get(pk=number)})


def search(request):
    found = Book.objects.filter(models.Q(title__icontains="7") | models.Q(price__lt=9)).exclude(added__month=2)
    return JsonResponse({"count": found.count(), "books": list(found.values("title", "price", "added")[:30])})


def export(request):
    return HttpResponse(serializers.serialize("json", Book.objects.all()[:40]), content_type="application/json")


def check(request):
    form = BookForm({"title": "New", "summary": SUMMARY, "price": "a lot", "added": "2020-02-30"})
    return HttpResponse(form.as_p())


urlpatterns = [path("books/<int:number>", book, name="book")]
urlpatterns += [path(view.__name__, view) for view in (books, search, export, check)]

with connection.schema_editor() as editor:
    editor.create_model(Book)
Book.objects.bulk_create(
    Book(title=f"the tale of number {n}", summary=SUMMARY, price=n % 40, added=datetime.date(2020, n % 12 + 1, 9))
    for n in range(200)
)
