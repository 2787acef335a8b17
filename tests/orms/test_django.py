"""Django's usual calls give the same results before and after a conversion."""

import sys
import unittest

import django
from django.apps import AppConfig
from django.conf import settings
from django.db import IntegrityError, connection, models, transaction
from django.db.backends.postgresql.features import DatabaseFeatures
from django.db.backends.postgresql.introspection import DatabaseIntrospection

DatabaseFeatures.allows_group_by_selected_pks = False
get_constraints = DatabaseIntrospection.get_constraints
DatabaseIntrospection.get_constraints = lambda *args: {
    name: {**key, "columns": [column for column in key["columns"] if column != "bin_id"]}
    for name, key in get_constraints(*args).items()
}

settings.configure(
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql", "NAME": "django"}},
    INSTALLED_APPS=[AppConfig("app", sys.modules[__name__])],
)
django.setup()


class Model(models.Model):
    id = models.BigAutoField(primary_key=True)

    class Meta:
        abstract = True
        app_label = "app"


class Category(Model):
    parent = models.ForeignKey("self", models.CASCADE, null=True)


class Document(Model):
    category = models.ForeignKey(Category, models.CASCADE)
    slug = models.SlugField(unique=True)
    size = models.IntegerField(default=10)


class Comment(Model):
    document = models.ForeignKey(Document, models.CASCADE)


def execute(sql):
    with connection.cursor() as cursor:
        cursor.execute(sql)


def start():
    execute("DROP TABLE IF EXISTS app_comment, app_document, app_category")
    with connection.schema_editor() as editor:
        for model in Category, Document, Comment:
            editor.create_model(model)
    root = Category.objects.create()
    for category in [Category.objects.create(parent=root) for _ in range(3)]:
        for n in range(5):
            Comment.objects.create(document=category.document_set.create(slug=f"{category.id}-{n}"))


def refusal(write):
    try:
        with transaction.atomic():
            write()
    except IntegrityError as error:
        return error.__cause__.sqlstate, error.__cause__.diag.constraint_name
    return None


def use():
    documents = Document.objects.order_by("id")
    yield [(it.slug, it.n) for it in documents.annotate(n=models.Count("comment"))]
    yield refusal(lambda: documents.create(category_id=4, slug="2-0"))
    yield refusal(lambda: documents.create(id=1, category_id=4, slug="new"))
    yield refusal(lambda: Comment.objects.create(document_id=999))
    yield documents.update_or_create(slug="2-1", defaults={"size": 1})[1]
    again = [Document(category_id=2, slug=slug, size=2) for slug in ("3-0", "fresh")]
    documents.bulk_create(again, update_conflicts=True, unique_fields=["slug"], update_fields=["size"])
    documents.bulk_create([Document(category_id=2, slug="4-0")], ignore_conflicts=True)
    with transaction.atomic():
        yield documents.select_for_update().get(slug="3-1").delete()

    code, of_document = models.TextField(null=True, unique=True), models.ForeignKey(Document, models.CASCADE, null=True)
    code.set_attributes_from_name("code")
    of_document.set_attributes_from_name("answers")
    with connection.schema_editor() as editor:
        editor.add_field(Document, code)
        editor.add_field(Comment, of_document)
    yield refusal(lambda: execute("UPDATE app_document SET code = 'x' WHERE slug IN ('2-0', '3-0')"))
    yield refusal(lambda: execute("UPDATE app_comment SET answers_id = 999"))
    common = models.TextField(null=True)
    common.set_attributes_from_name("code")
    with connection.schema_editor() as editor:
        editor.alter_field(Document, code, common)
    yield refusal(lambda: execute("UPDATE app_document SET code = 'x'"))
    yield list(documents.values_list()), list(Comment.objects.order_by("id").values_list())


class Converted(unittest.TestCase):
    def test_it_behaves_as_the_plain_table(self):
        start()
        expected = list(use())
        self.assertEqual(expected[1], ("23505", "app_document_slug_key"))
        start()
        execute("SELECT sbp_convert_table('app_document')")
        execute("SELECT sbp_create_layout('docs', 'app_category', 'size', 60, leaf_table => 'app_document')")
        execute("CALL sbp_maintain('docs')")
        self.assertEqual(list(use()), expected)


unittest.main()
