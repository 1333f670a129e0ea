# One source, built once per vector size and type. Only these objects get processor flags.
paths = {'16': []}
dispatch_args = []
avx512 = ['-mavx512f', '-mavx512vl', '-mfma']
if host_machine.cpu_family() == 'x86_64' and compiler.has_multi_arguments(avx512)
  paths += {'32': ['-mavx2', '-mfma'], '64': avx512}
  dispatch_args += '-DX86_PATHS'
endif

builds = []
foreach size, flags : paths
  foreach real, itemsize : {'float': 4, 'double': 8}
    name = f'micro_@size@_@real@'
    builds += static_library(
      name,
      'micro.c',
      c_args: flags + [f'-DVECTOR=@size@', f'-DITEMSIZE=@itemsize@', f'-DNAME=@name@']
        + compiler.get_supported_arguments('-ffp-contract=fast'),
      gnu_symbol_visibility: 'hidden',
    )
  endforeach
endforeach
micro = static_library(
  'micro',
  'dispatch.c',
  c_args: dispatch_args,
  link_with: builds,
  gnu_symbol_visibility: 'hidden',
)

openmp = dependency('openmp', language: 'c', required: get_option('openmp'))
checked = get_option('boundscheck') ? 'True' : 'False'
foreach module : ['gram', 'lists', 'machine', 'products', 'walk']
  python.extension_module(
    module,
    module + '.pyx',
    cython_args: [
      '--module-name=trmanifold._ext.' + module,
      '-X', f'boundscheck=@checked@,initializedcheck=@checked@,wraparound=False,cdivision=True',
    ],
    dependencies: openmp,
    link_with: micro,
    install: true,
    subdir: 'trmanifold/_ext',
  )
  python.install_sources(module + '.pyi', subdir: 'trmanifold/_ext')
endforeach
python.install_sources('__init__.pyi', subdir: 'trmanifold/_ext')
