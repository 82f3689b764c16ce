# Gives uv the index and the certificates of the pip of "$python", as uv does not read pip's settings. Source it.
settings=$("$python" -m pip config list)

# What the environment sets is listed first, and counts over what the files set.
setting() {
  printf '%s\n' "$settings" | sed -n "s/^[^=]*\.$1='\(.*\)'$/\1/p" | head -n 1
}

index=$(setting index-url)
certificates=$(setting cert)
[ -z "$index" ] || export UV_DEFAULT_INDEX="$index"
[ -z "$certificates" ] || export SSL_CERT_FILE="$certificates"
