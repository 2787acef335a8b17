# Turns find's "depth type size name" lines into rows (id, parent_id, size, name).
# A directory is held back until a file turns up below it, so that every leaf is a file.

function emit(depth, size) {
    id[depth] = ++rows
    printf "%d\t%s\t%s\t%s\n", rows, (depth ? id[depth - 1] : "\\N"), size, name[depth]
}

{
    name[$1] = substr($0, length($1 $2 $3) + 4)
    id[$1] = 0
}

$2 == "f" {
    for (above = 0; above < $1; above++)
        if (!id[above]) emit(above, "\\N")
    emit($1 + 0, $3)
}
