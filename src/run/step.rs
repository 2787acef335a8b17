//! The phases that the steps of a run belong to.

/// The phase of a step, as `sbp_layout_status` shows it. docs/layouts.md says what each one does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Check,
    Recover,
    Plan,
    House,
    Build,
    Move,
    Copy,
    Switch,
    Sweep,
    Retire,
    Route,
    Prune,
    Tally,
}

impl Step {
    pub fn name(self) -> &'static str {
        match self {
            Self::Check => "check",
            Self::Recover => "recover",
            Self::Plan => "plan",
            Self::House => "house",
            Self::Build => "build",
            Self::Move => "move",
            Self::Copy => "copy",
            Self::Switch => "switch",
            Self::Sweep => "sweep",
            Self::Retire => "retire",
            Self::Route => "route",
            Self::Prune => "prune",
            Self::Tally => "tally",
        }
    }
}
