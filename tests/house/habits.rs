//! The habits of plain Rust that clippy has no lint for. docs/contributing.md has the reasons.

use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};

use crate::source::{self, SourceFile};

/// The most fields such as `.0` in 10,000 lines. A newtype has a use for some.
const MOST_NUMBERED_FIELDS: usize = 24;
const LONGEST_FILE: usize = 400;

#[derive(Default)]
struct Findings {
    path: String,
    effects: Vec<String>,
    joint_lets: Vec<String>,
    numbered_fields: Vec<String>,
}

impl Findings {
    fn of(files: &[SourceFile]) -> Self {
        let mut findings = Self::default();
        for file in files {
            findings.path.clone_from(&file.path);
            findings.visit_file(&file.syntax);
        }
        findings
    }

    fn place(&self, node: &impl Spanned) -> String {
        format!("{}:{}", self.path, node.span().start().line)
    }

    fn note_effect(&mut self, discarded: &syn::Expr) {
        if let syn::Expr::MethodCall(call) = discarded
            && ["then", "then_some", "map", "and_then"].iter().any(|name| call.method == name)
        {
            self.effects.push(self.place(&call.method));
        }
    }
}

impl Visit<'_> for Findings {
    fn visit_stmt(&mut self, statement: &syn::Stmt) {
        match statement {
            syn::Stmt::Expr(discarded, Some(_)) => self.note_effect(discarded),
            syn::Stmt::Local(syn::Local { pat, init: Some(value), .. }) => match (pat, &*value.expr) {
                (syn::Pat::Wild(_), discarded) => self.note_effect(discarded),
                (syn::Pat::Tuple(_), syn::Expr::Tuple(_)) if value.diverge.is_none() => {
                    self.joint_lets.push(self.place(pat))
                }
                _ => {}
            },
            _ => {}
        }
        visit::visit_stmt(self, statement);
    }

    fn visit_expr_assign(&mut self, assignment: &syn::ExprAssign) {
        match (&*assignment.left, &*assignment.right) {
            (syn::Expr::Infer(_), discarded) => self.note_effect(discarded),
            (syn::Expr::Tuple(_), syn::Expr::Tuple(_)) => self.joint_lets.push(self.place(assignment)),
            _ => {}
        }
        visit::visit_expr_assign(self, assignment);
    }

    fn visit_expr_field(&mut self, field: &syn::ExprField) {
        if let syn::Member::Unnamed(number) = &field.member {
            self.numbered_fields.push(self.place(number));
        }
        visit::visit_expr_field(self, field);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        for argument in
            call.parse_body_with(Punctuated::<syn::Expr, syn::Token![,]>::parse_terminated).iter().flatten()
        {
            self.visit_expr(argument);
        }
    }
}

fn files() -> Vec<SourceFile> {
    source::extension().into_iter().chain(source::core()).collect()
}

#[track_caller]
fn assert_none(places: &[String]) {
    assert!(places.is_empty(), "\n{}", places.join("\n"));
}

#[test]
fn an_effect_is_written_with_if_or_for() {
    assert_none(&Findings::of(&files()).effects);
}

#[test]
fn one_let_is_for_one_thing() {
    assert_none(&Findings::of(&files()).joint_lets);
}

#[test]
fn few_fields_go_by_number() {
    let files = files();
    let lines: usize = files.iter().map(|file| file.text.lines().count()).sum();
    let found = Findings::of(&files).numbered_fields;
    println!("{} fields go by number in {lines} lines", found.len());
    assert!(found.len() * 10_000 <= MOST_NUMBERED_FIELDS * lines, "\n{}", found.join("\n"));
}

#[test]
fn a_doc_comment_names_its_subject() {
    let mut places = Vec::new();
    for file in files() {
        let mut is_in_comment = false;
        for (number, line) in (1..).zip(file.text.lines()) {
            let comment = line.trim_start().strip_prefix("///");
            let first_word = comment.and_then(|text| text.split_whitespace().next());
            if !is_in_comment && first_word.is_some_and(|word| ["That", "Those", "It", "Its"].contains(&word))
            {
                places.push(format!("{}:{number}", file.path));
            }
            is_in_comment = comment.is_some();
        }
    }
    assert_none(&places);
}

#[test]
fn each_folder_says_what_it_is_for_and_where_to_start() {
    let is_guide = |file: &&SourceFile| {
        let opening: Vec<_> = file.text.lines().take_while(|line| line.starts_with("//!")).collect();
        opening.iter().any(|line| line.contains("Start "))
    };
    let files = files();
    let folders =
        files.iter().filter(|file| file.path.ends_with("/mod.rs") || file.path.ends_with("/lib.rs"));
    assert_none(&Vec::from_iter(folders.filter(|file| !is_guide(file)).map(|file| file.path.clone())));
}

#[test]
fn no_file_is_long() {
    let long = files().into_iter().filter(|file| file.text.lines().count() > LONGEST_FILE);
    assert_none(&Vec::from_iter(long.map(|file| file.path)));
}
