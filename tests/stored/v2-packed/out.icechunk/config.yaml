inline_chunk_threshold_bytes: null
get_partial_values_concurrency: null
compression: null
max_concurrent_requests: null
caching: null
storage: null
virtual_chunk_containers:
  s3://gpudecode-stored/in/:
    name: null
    url_prefix: s3://gpudecode-stored/in/
    store: !s3_compatible
      region: us-east-1
      endpoint_url: http://s3.example
      anonymous: false
      allow_http: true
      force_path_style: true
      network_stream_timeout_seconds: 60
      requester_pays: false
manifest:
  preload: null
  splitting:
    split_sizes:
    - - !path_matches
        regex: ^/?surface/
      - - condition: !DimensionName init_time
          num_chunks: 64
