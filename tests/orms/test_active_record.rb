# Active Record's usual calls give the same results before and after a conversion.
require "active_record"
require "active_record/fixtures"
require "minitest/autorun"
require "tmpdir"

require "active_record/connection_adapters/postgresql_adapter"
ActiveRecord::ConnectionAdapters::PostgreSQLAdapter.prepend(Module.new do
  def primary_keys(table) = super - ["bin_id"]
  def indexes(table) = super.each { |index| index.columns.delete("bin_id") }
end)

ActiveRecord::Base.establish_connection(adapter: "postgresql", database: "active_record")
ActiveRecord::Migration.verbose = false

class Category < ActiveRecord::Base
  has_many :documents
end

class Document < ActiveRecord::Base
  self.ignored_columns += ["bin_id"]
  has_many :comments
end

class Comment < ActiveRecord::Base
  belongs_to :document
end

class ConvertedTest < Minitest::Test
  def connection = ActiveRecord::Base.connection

  def start
    connection.execute("SELECT sbp_drop_layout(layout) FROM sbp_layout_status")
    connection.execute("DROP TABLE IF EXISTS comments, documents, categories")
    ActiveRecord::Schema.define do
      create_table(:categories) { |t| t.references :parent, foreign_key: { to_table: :categories } }
      create_table :documents do |t|
        t.references :category, foreign_key: true
        t.string :slug, index: { unique: true }
        t.integer :size, default: 10
        t.integer :lock_version, default: 0
      end
      create_table(:comments) { |t| t.references :document, foreign_key: { on_delete: :cascade } }
    end
    [nil, 1, 1, 1].each { |parent| connection.execute("INSERT INTO categories (parent_id) VALUES (#{parent || 'NULL'})") }
    connection.execute(<<~SQL)
      INSERT INTO documents (category_id, slug) SELECT 2 + n % 3, 's' || n FROM generate_series(1, 15) n;
      INSERT INTO comments (document_id) SELECT id FROM documents
    SQL
  end

  def refusal
    yield
    nil
  rescue ActiveRecord::StatementInvalid => e
    [e.class, e.cause.result.error_field(PG::PG_DIAG_CONSTRAINT_NAME)]
  end

  def use
    [Category, Document, Comment].each(&:reset_column_information)
    [
      Category.find(2).documents.create!(slug: "new").id,
      Document.find(1).then { |it| it.with_lock { it.update!(size: 1, category_id: 4) } },
      refusal { Document.create!(slug: "s2") },
      refusal { Document.find(2).dup.tap { |it| it.slug = "copy" }.save! },
      refusal { Comment.create!(document_id: 999) },
      Document.create_or_find_by!(slug: "s3").id,
      Document.insert_all([{ slug: "s4" }, { slug: "more" }], returning: %w[slug]).rows,
      Document.upsert_all([{ slug: "s5", size: 5 }], unique_by: :slug, returning: %w[id]).rows,
      Document.upsert({ id: 7, size: 7 }).rows,
      Document.find(6).destroy.destroyed?,
      Document.order(:id).map(&:attributes),
      Comment.order(:id).pluck(:document_id)
    ]
  end

  def test_it_behaves_as_the_plain_table
    start
    expected = use
    assert_equal [ActiveRecord::RecordNotUnique, "index_documents_on_slug"], expected[2]
    start
    convert
    assert_equal expected, use
  end

  def convert
    connection.execute("SELECT sbp_convert_table('documents')")
    connection.execute("SELECT sbp_create_layout('docs', 'categories', 'size', 60, leaf_table => 'documents')")
    connection.execute("CALL sbp_maintain('docs')")
  end

  def load_fixtures
    Dir.mktmpdir do |dir|
      File.write("#{dir}/documents.yml", (1..15).to_h { |n| ["d#{n}", { "id" => n, "category_id" => 2 + n % 3, "slug" => "s#{n}" }] }.to_yaml)
      File.write("#{dir}/comments.yml", (1..15).to_h { |n| ["c#{n}", { "id" => n, "document_id" => n }] }.to_yaml)
      ActiveRecord::FixtureSet.reset_cache
      ActiveRecord::FixtureSet.create_fixtures(dir, %w[comments documents])
    end
  end

  def test_fixtures_cost_no_key
    start
    load_fixtures
    expected = use
    start
    convert
    2.times { load_fixtures }
    assert_equal [], connection.select_rows("SELECT * FROM sbp_check('docs')")
    assert_equal expected, use
    connection.execute("CALL sbp_maintain('docs')")
    connection.truncate_tables(*connection.tables - ["categories"])
    load_fixtures
    assert_equal expected, use
  end
end
